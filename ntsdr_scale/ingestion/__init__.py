"""From a user's files and label tables to a sample store."""

from typing import TYPE_CHECKING

from ntsdr_scale._runtime.imports import lazy_names

if TYPE_CHECKING:
    from ntsdr_scale.ingestion.run import TemporaryStore, ingest, is_user_files, read_files
    from ntsdr_scale.ingestion.summary import IngestSummary
    from ntsdr_scale.ingestion.writer import write_samples

__all__ = ["IngestSummary", "TemporaryStore", "ingest", "is_user_files", "read_files", "write_samples"]

__getattr__ = lazy_names(
    __name__,
    {
        "ingestion.writer": ("write_samples",),
        "ingestion.summary": ("IngestSummary",),
        "ingestion.run": ("TemporaryStore", "ingest", "is_user_files", "read_files"),
    },
)
