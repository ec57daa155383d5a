"""A user's own files as the samples of a fitted model."""

from dataclasses import replace
from typing import TYPE_CHECKING

from ntsdr_scale.sources.base import Source
from ntsdr_scale.sources.collection import Collection, open_store
from ntsdr_scale.storage.locations import StorageOptions, StrPath
from ntsdr_scale.storage.output import store_kind

if TYPE_CHECKING:
    from ntsdr_scale.ingestion.like import Fitted


def holds_files(path: StrPath, storage_options: StorageOptions | None = None) -> bool:
    """Tell whether a path or a URL holds files to ingest, rather than a store."""
    try:
        if store_kind(path, storage_options):  # the usual case needs none of the readers
            return False
    except PermissionError:  # a server may refuse a key because it does not exist
        pass
    from ntsdr_scale.ingestion import is_user_files

    return is_user_files(path, storage_options)


def open_files(
    path: StrPath, like: "Fitted", verbose: bool, storage_options: StorageOptions | None = None
) -> Collection:
    """Ingest the files into a temporary store, which lasts as long as anything may read it."""
    from ntsdr_scale.ingestion import read_files

    store = read_files(path, like, verbose=verbose, storage_options=storage_options)
    name = store.summary.source

    def kept_on_client(source: Source) -> Source:
        """A cluster's workers cannot see this machine's temporary folder."""
        vars(source).update(temporary_store=store, on_workers=False, name=name)
        return source

    return replace(open_store(store.path).map_sources(kept_on_client), location=name)
