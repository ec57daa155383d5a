"""``ingest``: list the files, read them into a draft store, label the samples, and put the store in place."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.io.ingest.append import EarlierStore
from ntsdr_scale.io.ingest.collect import Collector
from ntsdr_scale.io.ingest.labels.assigning import LabelArray, LabelTable
from ntsdr_scale.io.ingest.labels.columns import LabelOptions, describe_columns, make_columns
from ntsdr_scale.io.ingest.labels.table import read_table
from ntsdr_scale.io.ingest.listing import list_files, reader_of
from ntsdr_scale.io.ingest.readers.part import ReadOptions
from ntsdr_scale.io.ingest.summary import IngestSummary, some
from ntsdr_scale.io.ingest.writer import SampleWriter, as_column
from ntsdr_scale.io.output import StrPath, local_path, staged, store_kind

MAX_PIXELS = 80_000_000

Names = str | Sequence[str] | None
Span = str | Sequence[float | None] | None


def ingest(
    source: StrPath,
    store: StrPath,
    *,
    labels: StrPath | None = None,
    label_column: Names = None,
    id_column: str | None = None,
    group_column: str | None = None,
    response: str = "auto",
    label_from: str = "auto",
    label_level: int | None = None,
    group_level: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    pattern: str | None = None,
    resize: str | int | Sequence[int] | None = None,
    gray: bool = False,
    background: str = "white",
    max_pixels: int = MAX_PIXELS,
    variable: str | None = None,
    sample_axis: int | None = None,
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
    """Stream a file, or a folder of files, into a sample store. If it fails, the store is as it was before.

    Parameters
    ----------
    source : a file or a folder of images, arrays (.npy, .npz, IDX, HDF5, MATLAB, NIfTI) or recordings
    store : the zarr store to write
    labels : a CSV, TSV or xlsx table, or an array file with a label for each sample in order
    label_column, id_column, group_column : columns of the table, by name or by number from 1
        Without ``labels``: variables in the data files, or columns of the epochs' metadata.
        Several label columns, as a list or with commas, make one numeric response.
    response : "auto", "classes" or "continuous"
    label_from : "auto", "files" (events or a variable), "folders" or "none": the source of labels without ``labels``
    label_level, group_level : the depth, from 1, of the sub-folders that name classes, and groups
    sheet, encoding, decimal : the table's sheet, code page and decimal mark, where they are unclear
    pattern : read only the files whose name or relative path fits this, as in "*.png"
    resize : "HxW" or (height, width)
    gray : store colour pictures as grey
    background : "white" or "black", behind transparent pixels
    max_pixels : a larger image is refused before it is decoded
    variable : the array of samples, in a file that holds several
    sample_axis : the axis that counts samples, from 0; -1 is the last
    tmin, tmax : seconds around each event; -0.2 and 0.5 for continuous recordings, all there is for epochs
    events : the events to keep, as a list or with commas
    epoch_length : cut continuous recordings into pieces of so many seconds, whatever their events
    channels, drop_channels : names or types of channels to keep, and to leave out
    fill_nan : the value that replaces NaN and infinity
    id_prefix : text put before each id, to tell apart batches with the same file names
    append : add to the store, if it exists
    skip_bad : list and leave out what is unreadable, odd-sized, not finite or unlabelled, rather than stop
    overwrite : replace the store, if it exists
    verbose : show progress on standard error
    """
    _check_choice("--response", response, ("auto", "classes", "continuous"))
    _check_choice("--label-from", label_from, ("auto", "files", "folders", "none"))
    _check_choice("--background", background, ("white", "black"))
    _check_choice("--decimal", decimal or ".", (".", ","))
    _check_positive(label_level=label_level, group_level=group_level, max_pixels=max_pixels, epoch_length=epoch_length)
    if append and overwrite:
        raise ValueError("--append keeps the store and --overwrite replaces it. Pass one of them.")
    if labels is not None and (label_from != "auto" or label_level):
        raise ValueError("--labels already says where labels come from. Leave out --label-from and --label-level.")
    if fill_nan is not None and not np.isfinite(fill_nan):
        raise ValueError(f"--fill-nan is {fill_nan}. Give a finite number.")
    root, target = _existing(source, "source"), local_path(store)
    label_path = None if labels is None else _existing(labels, "label file")
    summary = IngestSummary(str(root), str(target))
    label_names = [label_column] if isinstance(label_column, str) else list(label_column or ())
    roles = {
        "y": label_names,
        "ids": [id_column] if id_column else [],
        "groups": [group_column] if group_column else [],
    }
    asked = {role: names for role, names in roles.items() if names}
    label_from = "folders" if label_level else label_from
    inputs = [path for path in (root, label_path) if path]

    with (
        staged(store, kind="samples", overwrite=overwrite or append, inputs=inputs) as draft,
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", module="PIL")  # of large images and odd metadata: we have our own checks
        earlier = EarlierStore(target) if append and store_kind(target) else None
        files = list_files(root, pattern, label_path, summary)
        label_file = _open_labels(label_path, asked, sheet, encoding, summary) if label_path else None
        options = ReadOptions(
            alone=not root.is_dir(),
            label_counts=label_file.counts if label_file else (),
            columns={} if label_file else {role: _listed(names) for role, names in asked.items()},
            wants_labels=label_from in ("auto", "files") and (label_file is None or list(asked) == ["groups"]),
            variable=variable,
            sample_axis=sample_axis,
            resize=_size(resize),
            gray=gray,
            background=background,
            max_pixels=max_pixels,
            tmin=tmin,
            tmax=tmax,
            events=list(_events(events)),
            event_names={name: new for name, new in _events(events).items() if new != name},
            bandpass=_span(bandpass),
            notch=[
                float(each) for each in _listed(notch if isinstance(notch, str | None) else np.ravel(notch).tolist())
            ],
            resample=resample,
            reference=_listed(reference),
            baseline=_span(baseline),
            reject=reject,
            epoch_length=epoch_length,
            channels=_listed(channels),
            drop_channels=_listed(drop_channels),
        )
        _check_fit(options, files[0].family)
        if label_file:
            files = label_file.choose_files(files, root if root.is_dir() else root.parent, skip_bad)

        writer = SampleWriter(draft)
        if earlier:
            writer.adopt(earlier.X, target / "X")
            writer.group.attrs.update(earlier.attributes)
        collector = Collector(writer, earlier.form if earlier else None, summary, skip_bad, fill_nan)
        form = collector.collect(files, options, verbose)

        labelling = LabelOptions(label_from, label_level, group_level, id_prefix, response, decimal, skip_bad)
        stored_response = earlier.response if earlier else None
        columns = make_columns(collector.samples, files, label_file, labelling, stored_response, summary)
        arrays = columns.arrays
        if earlier:
            arrays = earlier.extended(arrays, files_are_groups=columns.files_are_groups)
        if columns.files_are_groups and len(set(arrays["groups"].tolist())) == 1:
            del arrays["groups"]  # one group could not be held out
        if not columns.kept.all():
            _keep_only(writer, np.concatenate([np.ones(writer.count - len(columns.kept), bool), columns.kept]))
        writer.finish({name: as_column(each, name, writer.count) for name, each in arrays.items()}, form.all_modes())
        if earlier:
            earlier.check_unchanged()

    summary.count, summary.added = writer.count, int(columns.kept.sum())
    summary.sample_shape, summary.dtype = writer.sample_shape, str(writer.dtype)
    describe_columns(arrays, summary)
    return summary


def _open_labels(
    path: Path, asked: dict[str, list[str]], sheet: str | None, encoding: str | None, summary: IngestSummary
) -> LabelTable | LabelArray:
    reader = reader_of(path.name)
    if reader in ("binary", "hdf5", "matlab"):
        return LabelArray(path, reader, asked, summary)
    if reader or path.is_dir():
        raise ValueError(f"{path} is not a label file. Give --labels a CSV, TSV, xlsx, .npy or IDX file.")
    names = [name for each in asked.values() for name in each if not name.isdecimal()]
    return LabelTable(read_table(path, names, sheet, encoding, summary.notes), asked, summary)


def _keep_only(writer: SampleWriter, kept: Array) -> None:
    seen = 0

    def select(block: Array) -> Array:
        nonlocal seen
        seen += len(block)
        return block[kept[seen - len(block) : seen]]

    writer.rewrite(select)


def _existing(path: StrPath, role: str) -> Path:
    if "://" in os.fspath(path):
        raise ValueError(f"The {role} {path} must be on a local or mounted disk. Download it first.")
    found = Path(os.path.abspath(Path(path).expanduser()))  # links keep their names, which tell the format
    if not found.exists():
        raise FileNotFoundError(f"The {role} {path} does not exist. Check the path.")
    return found


def _listed(names: Names) -> list[str]:
    given = [names] if isinstance(names, str | int) else list(names or ())
    pieces = str(given[0]).split(",") if len(given) == 1 else map(str, given)
    return [piece.strip() for piece in pieces if piece.strip()]


def _events(events: Names | Mapping[str, str]) -> dict[str, str]:
    if isinstance(events, Mapping):
        return {str(name): str(new) for name, new in events.items()}
    pairs = (word.partition("=") for word in _listed(events))
    return {name.strip(): new.strip() or name.strip() for name, _, new in pairs}


def _span(span: Span) -> tuple[float | None, float | None] | None:
    if span is None:
        return None
    ends = span.split(",") if isinstance(span, str) else span
    low, high = (None if str(end).strip().lower() in ("", "none") else float(str(end)) for end in ends)
    return low, high


def _size(resize: str | int | Sequence[int] | None) -> tuple[int, int] | None:
    if resize is None:
        return None
    text = str(resize) if isinstance(resize, str | int) else "x".join(map(str, resize))
    if not (found := re.fullmatch(r"\s*([1-9]\d*)\s*(?:[xX×,]\s*([1-9]\d*)\s*)?", text)):
        raise ValueError(f"--resize is {resize}. Give height x width in pixels, as in 64x48.")
    return int(found[1]), int(found[2] or found[1])


def _check_choice(flag: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{flag} is {value!r}. Give one of {some(map(repr, choices))}.")


def _check_positive(**values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not value > 0:
            raise ValueError(f"--{name.replace('_', '-')} is {value}. Give a number above 0.")


def _check_fit(options: ReadOptions, family: str) -> None:
    """Refuse an option that these files would silently ignore."""
    for_recordings = ("tmin", "tmax", "events", "epoch_length", "channels", "drop_channels")
    foreign = {
        "images": (*for_recordings, "variable"),
        "arrays": for_recordings,
        "recordings": ("resize", "gray", "variable", "sample_axis"),
    }
    for name in foreign[family]:
        if (value := getattr(options, name)) is not None and value is not False and value != []:
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {family}. Leave it out.")
    if family == "images" and options.columns:
        raise ValueError("--label-column, --id-column and --group-column name columns of a table. Give it: --labels.")
    if options.epoch_length and (options.events or options.tmin is not None or options.tmax is not None):
        raise ValueError("--epoch-length cuts without events. Leave out --events, --tmin and --tmax.")
