"""Sample stores, model stores, file readers and label tables."""
