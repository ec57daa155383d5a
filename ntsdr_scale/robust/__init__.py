"""Near-duplicates, outliers and the effective number of samples. Arrays only."""
