"""Which files there are to read, in a folder or an archive."""
