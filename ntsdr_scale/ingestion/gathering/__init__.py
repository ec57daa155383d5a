"""Reading the files in order, and bringing their samples to one form."""
