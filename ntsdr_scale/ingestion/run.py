"""The entry points: ``ingest``, and reading a user's files as the input of a fitted model."""

import shutil
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ntsdr_scale._runtime.redaction import hide_secrets
from ntsdr_scale.exceptions import ReadingWarning
from ntsdr_scale.ingestion.append import EarlierStore
from ntsdr_scale.ingestion.arguments import _Default, checked_settings
from ntsdr_scale.ingestion.files import PrivateFolder
from ntsdr_scale.ingestion.formats import OME_READER, is_archive, reader_of
from ntsdr_scale.ingestion.like import Fitted, Like
from ntsdr_scale.ingestion.listing import OME_COLLECTIONS, holds_samples, zarr_keys
from ntsdr_scale.ingestion.pipeline import Ingestion
from ntsdr_scale.ingestion.readers.part import MAX_PIXELS
from ntsdr_scale.ingestion.summary import IngestSummary, some
from ntsdr_scale.storage.locations import Entry, Location, StorageOptions, StrPath, is_url
from ntsdr_scale.storage.output import check_target, staged_store, store_kind, work_folder

Names = str | Sequence[str] | None
Sizes = str | int | Sequence[int] | None
Span = str | Sequence[float | None] | None

WHITE = _Default("white")
STRETCH = _Default("stretch")


def ingest(
    source: StrPath,
    store: StrPath,
    *,
    like: Fitted | StrPath | None = None,
    labels: StrPath | None = None,
    label_column: Names = None,
    id_column: str | None = None,
    group_column: str | None = None,
    covariate_columns: Names = None,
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
    resize_mode: str = STRETCH,
    spacing: float | str | Sequence[float] | None = None,
    gray: bool = False,
    background: str = WHITE,
    full_decoding: bool = False,
    max_pixels: int = MAX_PIXELS,
    variable: str | None = None,
    sample_axis: int | None = None,
    sample_shape: Sizes = None,
    sampling_rate: float | None = None,
    channel_names: Names = None,
    event_column: str | None = None,
    annotations: str | None = None,
    unmarked: str | None = None,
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
    storage_options: Mapping[str, object] | None = None,
) -> IngestSummary:
    """Read a file, a folder or an archive into a sample store.

    The store changes only if the whole run succeeds. After a kill, the same call goes on where it stopped. The files
    are read by the workers of the active dask client, or else on threads, and the store is the same either way. The
    formats are listed in docs/files.md.

    Parameters
    ----------
    source : str or path-like
        A file, a folder, or a zip or tar archive of images, arrays or recordings. It may be a URL.
    store : str or path-like
        The zarr store to write. It may be a URL.
    like : estimator, str or path-like, default=None
        A fitted model or a store whose reading options are reused. They cover size, color, orientation, channels,
        window and filters. Other arguments override them.
    labels : str or path-like, default=None
        A CSV, TSV, xlsx or Parquet table, or an array file with one label per sample, in order.
    label_column : str or list of str, default=None
        Column, variable or metadata field that holds the label. A column is given by name, or by number from 1.
        Several, as a list or with commas, make one numeric response. Without ``labels`` it names variables in the
        data files, or columns of the epochs' metadata.
    id_column : str, default=None
        Column that holds the file or sample names.
    group_column : str, default=None
        Column that names each sample's subject or session, or "none" to store no groups. By default a column such as
        patient_id or subject is used. A group is never split between folds.
    covariate_columns : str or list of str, default=None
        Columns to store beside the labels as covariates, as in "age,site".
    response : {"auto", "classes", "continuous"}, default="auto"
        Whether the labels are classes or numbers.
    label_from : {"auto", "files", "folders", "none"}, default="auto"
        Source of the labels when there is no label table. "files" means their events or a variable in them.
    label_level : int, default=None
        Depth, from 1, of the sub-folders that name the classes.
    group_level : int, default=None
        Depth, from 1, of the sub-folders that name the groups.
    label_pattern : str, default=None
        Regular expression whose one group finds the label in each file's relative path, as in "_([a-z]+)[.]png".
    group_pattern : str, default=None
        Regular expression whose one group finds the subject in each file's relative path, as in "(S[0-9]+)".
    sheet : str, default=None
        Sheet of the workbook that holds the label table.
    encoding : str, default=None
        Text encoding of the table, as in "cp1252". It is detected by default.
    decimal : {".", ","}, default=None
        Decimal mark of the table. It is detected by default.
    pattern : str, default=None
        Read only the files whose name or relative path matches this pattern, as in "*.png".
    split : str or list of str, default=None
        Keep only this split, such as "train", as marked by folders, file names, a column or a variable.
    session : str or list of str, default=None
        Keep only these BIDS sessions.
    task : str or list of str, default=None
        Keep only these BIDS tasks.
    max_inflated : int or str, default=None
        Largest uncompressed size of a member of an archive, as in "2GB". The default is 256 MB or 100 times the
        archive's size, whichever is larger.
    resize : int, str or tuple of int, default=None
        Resize every image, as in "64x48" (height x width), or every volume, as in "64x64x32".
    resize_mode : {"stretch", "crop", "pad"}, default="stretch"
        How images of another aspect ratio, and series of unequal length, are brought to one size.
    spacing : float, str or tuple of float, default=None
        Resample volumes to these voxel sizes in mm, as in "1,1,2". They follow the order of the stored axes.
    gray : bool, default=False
        Store color images as grayscale.
    background : {"white", "black", "none"}, default="white"
        Color behind transparent pixels. "none" keeps alpha as a band.
    full_decoding : bool, default=False
        Decode JPEG files at full size before shrinking them. By default a JPEG that is to be shrunk is decoded at
        reduced size, which is several times faster.
    max_pixels : int, default=80000000
        Refuse an image with more pixels than this before decoding it.
    variable : str, default=None
        Name of the array of samples, in a file that holds several.
    sample_axis : int, default=None
        Axis that counts the samples, from 0; -1 is the last.
    sample_shape : str or tuple of int, default=None
        Shape of a sample that is a flat row of a table or an array, as in "28x28".
    sampling_rate : float, default=None
        Read arrays and tables as continuous recordings at this rate in Hz. All options for recordings then apply.
    channel_names : str or list of str, default=None
        Channel names of arrays and tables that are read as recordings.
    event_column : str, default=None
        Column or variable that holds the triggers of arrays and tables that are read as recordings.
    annotations : str, default=None
        Pattern for the event or interval files beside the recordings, as in "*-Hypnogram.edf". Usual names are
        found without it.
    unmarked : str, default=None
        Class of the epochs that no interval covers. By default they are left out, and counted.
    tmin : float, default=None
        Start of an epoch in seconds from its event. The default is -0.2, or the start of epochs that are cut already.
    tmax : float, default=None
        End of an epoch in seconds from its event. The default is 0.5, or the end of epochs that are cut already.
    events : str, list of str or dict, default=None
        Events to keep, as in "T1,T2". A dict, or "T1=left,T2=right", also renames them.
    epoch_length : float, default=None
        Cut continuous recordings into consecutive epochs of this many seconds.
    channels : str or list of str, default=None
        Names or types of the channels to keep.
    drop_channels : str or list of str, default=None
        Names or types of the channels to leave out.
    bandpass : str or tuple of float, default=None
        Band-pass filter for each recording in Hz, as in "8,30". "1,none" is a high-pass filter.
    notch : float, str or list of float, default=None
        Line frequencies to remove, in Hz.
    resample : float, default=None
        Resample each recording to this rate in Hz.
    reference : str or list of str, default=None
        Re-reference to "average", or to these channels.
    baseline : str or tuple of float, default=None
        Subtract each epoch's mean over this interval in seconds, as in "-0.2,0".
    reject : float, default=None
        Peak-to-peak rejection threshold in volts, as in 150e-6. Bad channels are ignored.
    fill_nan : float, default=None
        Value that replaces NaN, infinity and whatever a file marks as missing.
    id_prefix : str, default=""
        Text to put before each id, to tell apart batches with the same file names.
    append : bool, default=False
        Add to the store, if it exists.
    skip_bad : bool, default=False
        List and leave out files that are unreadable, of another size, not finite or unlabeled, rather than stop.
    overwrite : bool, default=False
        Replace the store, if it exists.
    verbose : bool, default=False
        Show progress on standard error.
    storage_options : dict, default=None
        Options of the fsspec file system, for the arguments that are URLs.

    Returns
    -------
    summary : IngestSummary
        What was stored, and what was left out.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from ntsdr_scale import ingest
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savez(f"{folder}/data.npz", X=np.arange(48).reshape(4, 3, 4), y=["a", "b", "a", "b"])
    ...     summary = ingest(f"{folder}/data.npz", f"{folder}/data.zarr")
    >>> summary.count, summary.sample_shape, summary.class_counts
    (4, (3, 4), {'a': 2, 'b': 2})
    """
    settings = checked_settings(
        {name: value for name, value in locals().items() if name not in ("source", "store", "like", "storage_options")}
    )
    origin, entry = _existing(source, "source", storage_options)
    label_file = None
    if labels is not None:
        label_file = Location.of(labels, storage_options)
        if entry.is_folder or not is_archive(origin.name) or not label_file.relative_to(origin):
            _existing(labels, "label file", storage_options)  # a table in the archive is named photos.zip/labels.csv
    output: dict[str, Any] = {"kind": "samples", "overwrite": overwrite or append, "storage_options": storage_options}
    target = check_target(store, inputs=[path for path in (source, labels) if path is not None], **output)
    summary = IngestSummary(str(origin), hide_secrets(target))
    model = None if like is None else Like.of(like, storage_options)
    is_extended = append and store_kind(target, storage_options) == "samples"
    earlier = EarlierStore(target, storage_options) if is_extended else None
    ingestion = Ingestion(origin, entry.is_folder, label_file, settings, model, earlier, summary)
    with work_folder(target, kind="samples", storage_options=storage_options) as work, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="PIL|pydicom")  # of large images and odd metadata, which we check
        contents = ingestion.read(work)
        with staged_store(target, **output) as draft:
            ingestion.commit(contents, draft)
    return summary


def _existing(path: StrPath, role: str, storage_options: StorageOptions | None) -> tuple[Location, Entry]:
    location = Location.of(path, storage_options)
    if (entry := location.entry()) is None:
        raise FileNotFoundError(f"The {role} {hide_secrets(path)} does not exist. Check the path.")
    return location, entry


class TemporaryStore(PrivateFolder):
    """A sample store that is deleted with this object.

    Attributes
    ----------
    path : Path
        The store, in the system's temporary folder (TMPDIR).
    summary : IngestSummary
    """

    summary: IngestSummary

    @property
    def path(self) -> Path:
        return self.folder / "samples.zarr"

    def close(self) -> None:
        """Delete the store now."""
        shutil.rmtree(self.folder, ignore_errors=True)


def is_user_files(location: StrPath, storage_options: StorageOptions | None = None) -> bool:
    """Tell whether a path or a URL holds files for ``ingest``, rather than a zarr store or nothing.

    Parameters
    ----------
    location : str or path-like
    storage_options : dict, default=None
        Options of the fsspec file system, for a URL.

    Returns
    -------
    is_files : bool
        True for a data file, and for a folder or an archive of them.
    """
    from ntsdr_scale.storage.opening import is_store

    source = Location.of(location, storage_options)
    is_named_as_file = is_archive(source.name) or reader_of(source.name) not in ("", OME_READER)
    if is_named_as_file and (entry := source.entry()) and not entry.is_folder:
        return is_url(location) or not is_store(location)
    try:
        keys = zarr_keys(source)
    except PermissionError:  # opening it as a store explains this best
        return False
    if keys is not None and not keys & {"multiscales", *OME_COLLECTIONS}:
        return False
    return (entry := source.entry()) is not None and holds_samples(source, entry)


def read_files(source: StrPath, like: Fitted | StrPath, **options: Any) -> TemporaryStore:
    """Ingest files as a model's training files were, into a temporary store.

    Labels are stored only if the files have them. Whatever ``ingest`` would note about the files, or leave out of
    them, is a ``ReadingWarning``.

    Parameters
    ----------
    source : str or path-like
        A file, a folder or an archive. It may be a URL.
    like : estimator, str or path-like
        A fitted model, or the path of a model or a store.
    **options
        Further arguments of ``ingest``.

    Returns
    -------
    store : TemporaryStore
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
    messages = list(dict.fromkeys(summary.doubts + summary.file_notes))
    if summary.lost:
        messages.append(f"Epochs were left out: {some(summary.lost_texts())}.")
    if summary.skipped:
        messages.append(f"Skipped: {some(f'{name} ({reason})' for name, reason in summary.skipped.items())}.")
    for message in messages:
        warnings.warn(message, ReadingWarning, stacklevel=2)
    return store
