"""A module for each format of pictures."""
