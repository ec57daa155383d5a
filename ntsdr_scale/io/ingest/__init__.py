"""From a user's files and label tables to a sample store."""

from ntsdr_scale.io.ingest.from_arrays import write_samples
from ntsdr_scale.io.ingest.run import ingest
from ntsdr_scale.io.ingest.summary import IngestSummary
from ntsdr_scale.io.ingest.temporary import TemporaryStore, is_user_files, read_files

__all__ = ["IngestSummary", "TemporaryStore", "ingest", "is_user_files", "read_files", "write_samples"]
