"""From a user's files and label tables to a sample store."""

from ntsdr_scale.io.ingest.writer import write_samples

__all__ = ["write_samples"]
