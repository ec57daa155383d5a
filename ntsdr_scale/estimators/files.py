"""A user's own files as the samples of a fitted model."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ntsdr_scale.sources.collection import Collection, open_store
from ntsdr_scale.storage.locations import StorageOptions, StrPath, is_url
from ntsdr_scale.storage.output import store_kind

if TYPE_CHECKING:
    from ntsdr_scale.ingestion.settings.like import Fitted


def holds_files(path: StrPath, storage_options: StorageOptions | None = None) -> bool:
    if not is_url(path) and store_kind(path):  # the usual case needs none of the readers
        return False
    from ntsdr_scale.ingestion import is_user_files

    return is_user_files(path, storage_options)


def open_files(
    path: StrPath, like: "Fitted", verbose: bool, storage_options: StorageOptions | None = None
) -> Collection:
    """Ingest the files into a temporary store, which lasts as long as anything may read it."""
    from ntsdr_scale.ingestion import read_files

    store = read_files(path, like, verbose=verbose, storage_options=storage_options)
    data, name = open_store(store.path), os.path.abspath(Path(path).expanduser())
    for source in (data.X, data.y, data.groups, data.ids):
        if source is not None:  # a cluster's workers cannot see this machine's temporary folder
            vars(source).update(temporary_store=store, on_workers=False, name=name)
    return replace(data, location=name)
