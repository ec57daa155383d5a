"""A module for each format of arrays."""
