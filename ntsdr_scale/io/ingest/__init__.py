"""From a user's files and label tables to a sample store."""

from ntsdr_scale.io.ingest.run import ingest
from ntsdr_scale.io.ingest.summary import IngestSummary
from ntsdr_scale.io.ingest.writer import write_samples

__all__ = ["IngestSummary", "ingest", "write_samples"]
