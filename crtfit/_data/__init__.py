"""The data step: from a DataFrame to a checked, sorted and collapsed `ModelFrame`."""
