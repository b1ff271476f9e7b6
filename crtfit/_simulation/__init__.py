"""Simulated trials, and studies that analyse many of them."""
