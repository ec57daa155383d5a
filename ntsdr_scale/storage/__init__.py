"""Opening stores, safe outputs on a disk or at a URL, and the stored format."""
