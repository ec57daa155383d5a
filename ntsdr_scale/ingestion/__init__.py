"""From a user's files and label tables to a sample store."""

from typing import TYPE_CHECKING

from ntsdr_scale._runtime.imports import lazy_names

if TYPE_CHECKING:
    from ntsdr_scale.ingestion.from_arrays import write_samples
    from ntsdr_scale.ingestion.run import ingest
    from ntsdr_scale.ingestion.summary import IngestSummary
    from ntsdr_scale.ingestion.temporary import TemporaryStore, is_user_files, read_files

__all__ = ["IngestSummary", "TemporaryStore", "ingest", "is_user_files", "read_files", "write_samples"]

__getattr__ = lazy_names(
    __name__,
    {
        "ingestion.from_arrays": ("write_samples",),
        "ingestion.run": ("ingest",),
        "ingestion.summary": ("IngestSummary",),
        "ingestion.temporary": ("TemporaryStore", "is_user_files", "read_files"),
    },
)
