"""A user's files as the input of a fitted model: read like its own, into a store that lasts while it is needed."""

import shutil
import warnings
from pathlib import Path
from typing import Any

from ntsdr_scale.ingestion.finding.file import PrivateFolder
from ntsdr_scale.ingestion.finding.folders import OME_COLLECTIONS, zarr_keys
from ntsdr_scale.ingestion.finding.listing import holds_samples
from ntsdr_scale.ingestion.formats import is_archive
from ntsdr_scale.ingestion.run import ingest
from ntsdr_scale.ingestion.settings.like import Fitted
from ntsdr_scale.ingestion.summary import IngestSummary, some
from ntsdr_scale.storage.output import StrPath, is_url


class TemporaryStore(PrivateFolder):
    """A sample store that is deleted with this object."""

    summary: IngestSummary

    @property
    def path(self) -> Path:
        return self.folder / "samples.zarr"

    def close(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


def is_user_files(location: StrPath) -> bool:
    """Tell whether a path is a data file, or a folder or an archive of them, rather than a store, a URL or nothing."""
    from ntsdr_scale.storage.opening import is_store

    path = Path(location).expanduser()
    if is_url(location) or not path.exists():
        return False
    if path.is_file() and is_archive(path.name):
        return not is_store(path)
    keys = zarr_keys(str(path))
    return (keys is None or bool(keys & {"multiscales", *OME_COLLECTIONS})) and holds_samples(path)


def read_files(source: StrPath, like: Fitted | StrPath, **options: Any) -> TemporaryStore:
    """Ingest ``source`` like a model's own files, with labels only if it has them. ``options`` go to ``ingest``.

    The store lies in the system's temporary folder (TMPDIR). What may make predictions wrong is a ``UserWarning``.
    """
    store = TemporaryStore()
    try:
        store.summary = summary = ingest(source, store.path, like=like, **options)
    except BaseException as error:
        store.close()
        if isinstance(error, ValueError) and "--" in str(error):
            raise ValueError(
                f"{error} Options go to `ntsdr ingest FILES new.zarr --like MODEL`; then use new.zarr."
            ) from error
        raise
    lost = [f"Epochs were left out: {some(summary.lost_texts())}."] if summary.lost else []
    for doubt in summary.doubts + lost:
        warnings.warn(doubt, stacklevel=2)
    return store
