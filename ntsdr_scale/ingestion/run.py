"""``ingest``: its arguments, and the promise that a store is written whole or not at all."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

from ntsdr_scale._runtime.redaction import hide_secrets
from ntsdr_scale.ingestion.formats import is_archive
from ntsdr_scale.ingestion.gathering.append import EarlierStore
from ntsdr_scale.ingestion.readers.part import MAX_PIXELS
from ntsdr_scale.ingestion.settings.arguments import _Default, checked_settings
from ntsdr_scale.ingestion.settings.like import Fitted, Like
from ntsdr_scale.ingestion.steps import Ingestion
from ntsdr_scale.ingestion.summary import IngestSummary
from ntsdr_scale.storage.output import StrPath, is_url, local_path, staged, store_kind

Names = str | Sequence[str] | None
Sizes = str | int | Sequence[int] | None
Span = str | Sequence[float | None] | None

WHITE = _Default("white")


def ingest(
    source: StrPath,
    store: StrPath,
    *,
    like: Fitted | StrPath | None = None,
    labels: StrPath | None = None,
    label_column: Names = None,
    id_column: str | None = None,
    group_column: str | None = None,
    response: str = "auto",
    label_from: str = "auto",
    label_level: int | None = None,
    group_level: int | None = None,
    label_pattern: str | None = None,
    group_pattern: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    pattern: str | None = None,
    split: Names = None,
    session: Names = None,
    task: Names = None,
    max_inflated: int | str | None = None,
    resize: Sizes = None,
    gray: bool = False,
    background: str = WHITE,
    max_pixels: int = MAX_PIXELS,
    variable: str | None = None,
    sample_axis: int | None = None,
    sample_shape: Sizes = None,
    tmin: float | None = None,
    tmax: float | None = None,
    events: Names | Mapping[str, str] = None,
    epoch_length: float | None = None,
    channels: Names = None,
    drop_channels: Names = None,
    bandpass: Span = None,
    notch: float | str | Sequence[float] | None = None,
    resample: float | None = None,
    reference: Names = None,
    baseline: Span = None,
    reject: float | None = None,
    fill_nan: float | None = None,
    id_prefix: str = "",
    append: bool = False,
    skip_bad: bool = False,
    overwrite: bool = False,
    verbose: bool = False,
) -> IngestSummary:
    """Stream a file, a folder or an archive into a sample store. If it fails, the store is as it was before.

    Parameters
    ----------
    source : a file, or a folder or a zip or tar archive of pictures, arrays or recordings; see docs/files.md
    store : the zarr store to write
    like : a fitted model, or the path of a model or a store, whose files these are read like
        It gives size, colour, orientation, channels, window and filters. Other arguments override it.
    labels : a CSV, TSV, xlsx or Parquet table, or an array file with a label for each sample in order
    label_column, id_column, group_column : columns of the table, by name or by number from 1
        Without ``labels``: variables in the data files, or columns of the epochs' metadata.
        Several label columns, as a list or with commas, make one numeric response.
    response : "auto", "classes" or "continuous"
    label_from : "auto", "files" (events or a variable), "folders" or "none": the source of labels without ``labels``
    label_level, group_level : the depth, from 1, of the sub-folders that name classes, and groups
    label_pattern, group_pattern : a regular expression with one group, searched in each file's relative path
    sheet, encoding, decimal : the table's sheet, code page and decimal mark, where they are unclear
    pattern : read only the files whose name or relative path fits this, as in "*.png"
    split : keep only this split, such as "train", as folders, file names, a column or a variable mark it
    session, task : keep only the files of these BIDS sessions and tasks
    max_inflated : the size that a member of an archive may have; 256 MB or 100 times the archive, if that is more
    resize : "HxW" or (height, width), or three sizes for volumes
    gray : store colour pictures as grey
    background : "white" or "black" behind transparent pixels, or "none" to keep alpha as a band
    max_pixels : a larger image is refused before it is decoded
    variable : the array of samples, in a file that holds several
    sample_axis : the axis that counts samples, from 0; -1 is the last
    sample_shape : the shape of a sample that is a flat row of a table or an array
    tmin, tmax : seconds around each event; -0.2 and 0.5 for continuous recordings, all there is for epochs
    events : the events to keep, as a list or with commas; a mapping, or "T1=left", also renames them
    epoch_length : cut continuous recordings into pieces of so many seconds, whatever their events
    channels, drop_channels : names or types of channels to keep, and to leave out
    bandpass, notch, resample, reference : steps on a whole recording: (low, high), Hz, Hz, and "average" or channels
    baseline, reject : steps on each epoch: (start, end) in seconds, and the most volts from peak to peak
    fill_nan : the value that replaces NaN, infinity and what a file marks as missing
    id_prefix : text put before each id, to tell apart batches with the same file names
    append : add to the store, if it exists
    skip_bad : list and leave out what is unreadable, odd-sized, not finite or unlabelled, rather than stop
    overwrite : replace the store, if it exists
    verbose : show progress on standard error
    """
    settings = checked_settings(
        {name: value for name, value in locals().items() if name not in ("source", "store", "like")}
    )
    root, target = _existing(source, "source"), local_path(store)
    label_path = None if labels is None else _label_path(labels, root)
    summary = IngestSummary(str(root), str(target))
    model = None if like is None else Like.of(like)
    earlier = EarlierStore(target) if append and store_kind(target) == "samples" else None
    inputs = [path for path in (root, label_path) if path]
    with (
        staged(store, kind="samples", overwrite=overwrite or append, inputs=inputs) as draft,
        warnings.catch_warnings(),
    ):
        # Of large images and odd metadata: we have our own checks.
        warnings.filterwarnings("ignore", module="PIL|pydicom")
        Ingestion(root, label_path, settings, model, earlier, summary).write(draft)
    return summary


def _absolute(path: StrPath) -> Path:
    return Path(os.path.abspath(Path(path).expanduser()))  # links keep their names, which tell the format


def _existing(path: StrPath, role: str) -> Path:
    if is_url(path):
        raise ValueError(f"The {role} {hide_secrets(path)} must be on a local or mounted disk. Download it first.")
    if not (found := _absolute(path)).exists():
        raise FileNotFoundError(f"The {role} {hide_secrets(path)} does not exist. Check the path.")
    return found


def _label_path(labels: StrPath, source: Path) -> Path:
    """A table in the source's archive is named as in photos.zip/labels.csv."""
    if source.is_file() and is_archive(source.name) and source in _absolute(labels).parents:
        return _absolute(labels)
    return _existing(labels, "label file")
