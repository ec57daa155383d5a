"""What every reader takes and returns. A reader is ``read(path, options) -> Part``."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.writer import Mode

MAX_PIXELS = 80_000_000
# A store records this number, and files read like it get the values of that version. Version 1 is releases 0.1 and 0.2.
READING_VERSION = 2


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of ``ingest`` that concern readers, and what it knows before they start."""

    alone: bool = False  # the source is this one file, so it holds many samples unless it cannot
    label_counts: tuple[int, ...] = ()  # how many samples a separate label file or table may describe
    # A role ("y", "groups", "ids" or "covariates/NAME") -> the variables that have it in each file
    columns: dict[str, list[str]] = field(default_factory=dict)
    wants_labels: bool = True
    split: Sequence[str] = ()  # asked for, and not marked by the paths or a label table
    reading_version: int = READING_VERSION
    fill_nan: float | None = None
    like_modes: list[Mode] | None = None  # the axes of the samples that these must match

    # Images and arrays
    resize: tuple[int, int] | None = None
    resize_mode: str | None = None  # "stretch", "crop" or "pad"; None stretches, and says so if that distorts
    spacing: tuple[float, ...] | None = None  # of voxels, in mm
    match_spacing: bool = False  # with like: resample to the voxel size of the earlier samples
    aspect_ratios: Sequence[float] = ()  # with like: the least and the greatest of the earlier images
    full_decoding: bool = False
    gray: bool = False
    background: str = "white"
    max_pixels: int = MAX_PIXELS
    variable: str | None = None
    sample_axis: int | None = None
    sample_shape: tuple[int, ...] | None = None
    encoding: str | None = None
    decimal: str | None = None
    array_shape: tuple[int, ...] | None = None  # with like: a sample's shape in its file, before any resizing
    array_axis: int | None = None  # with like: the axis that counted samples

    # Recordings
    tmin: float | None = None
    tmax: float | None = None
    events: list[str] = field(default_factory=list)
    event_names: dict[str, str] = field(default_factory=dict)  # an entry of ``events`` -> its class, if renamed
    epoch_length: float | None = None
    channels: list[str] = field(default_factory=list)
    drop_channels: list[str] = field(default_factory=list)
    bandpass: tuple[float | None, float | None] | None = None  # Hz; None leaves that side open
    notch: list[float] = field(default_factory=list)
    resample: float | None = None
    reference: list[str] = field(default_factory=list)  # ["average"], or channels
    baseline: tuple[float | None, float | None] | None = None  # seconds; None is the epoch's end
    reject: float | None = None  # peak to peak, in volts
    sampling_rate: float | None = None  # Hz; arrays and tables are then continuous recordings
    channel_names: list[str] = field(default_factory=list)
    event_column: str | None = None
    annotations: str | None = None  # a pattern for the files of events or intervals beside the recordings
    unmarked: str | None = None  # the class of epochs that no interval covers
    sidecars: tuple[tuple[str, bytes], ...] = ()  # (name, content) of the annotation files of this recording
    intervals: str | None = None  # with like: where the intervals that labeled the earlier epochs came from


@dataclass(slots=True)
class Part:
    """The samples of one file. A reader raises, with the cause alone, if it cannot make one: the caller names it."""

    shape: tuple[int, ...]  # of one sample
    blocks: Iterable[Array]  # each of shape (k, *shape), read as they are asked for
    modes: list[Mode] | None = None
    rows: Sequence[int] | None = None  # each sample's number in its file; None if the file is one sample
    total: int = 1  # how many the file has, chosen or not
    columns: dict[str, Array] = field(default_factory=dict)  # by role, as in ReadOptions, or "split" or "subjects"
    onsets: Array | None = None  # seconds from the start of the recording, one for each of ``rows``
    epoch_duration: float | None = None  # seconds
    label_source: str = ""
    label_names: Sequence[str] = ()  # of the columns of "y"
    notes: list[str] = field(default_factory=list)
    doubts: Sequence[str] = ()  # notes that may mean wrong predictions
    lost: Counter[tuple[str, str]] | None = None  # (class, reason) -> epochs left out
    settled: dict[str, Any] | None = None  # JSON: the options that the reader chose, and the "ranges" that it measured
    absent: Sequence[tuple[str, str]] = ()  # (flag, name) of what fits nothing in this file
