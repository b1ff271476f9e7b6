"""Results as users see them."""
