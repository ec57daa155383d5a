"""X, y, groups and weights as checked, lazy rows."""
