"""Ridge regression from mergeable moments, and its error on samples that are left out."""
