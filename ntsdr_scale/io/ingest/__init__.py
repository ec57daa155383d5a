"""From a user's files and label tables to a sample store."""

from typing import TYPE_CHECKING

from ntsdr_scale.lazy_names import lazy_names

if TYPE_CHECKING:
    from ntsdr_scale.io.ingest.from_arrays import write_samples
    from ntsdr_scale.io.ingest.run import ingest
    from ntsdr_scale.io.ingest.summary import IngestSummary
    from ntsdr_scale.io.ingest.temporary import TemporaryStore, is_user_files, read_files

__all__ = ["IngestSummary", "TemporaryStore", "ingest", "is_user_files", "read_files", "write_samples"]

__getattr__ = lazy_names(
    __name__,
    {
        "io.ingest.from_arrays": ("write_samples",),
        "io.ingest.run": ("ingest",),
        "io.ingest.summary": ("IngestSummary",),
        "io.ingest.temporary": ("TemporaryStore", "is_user_files", "read_files"),
    },
)
