"""Labels, groups and ids: tables, and joining them to the samples."""
