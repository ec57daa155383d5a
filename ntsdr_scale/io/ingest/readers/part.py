"""What every reader takes and returns. A reader is ``read(path, options) -> Part``."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from ntsdr_scale.arrays import Array
from ntsdr_scale.io.ingest.writer import Mode


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of ``ingest`` that concern readers, and what it knows before they start."""

    alone: bool  # the source is this one file, so it holds many samples unless it cannot
    label_counts: tuple[int, ...]  # how many samples a separate label file or table may describe
    columns: dict[str, list[str]]  # "y", "groups" or "ids" -> the variables that the user named in each file
    wants_labels: bool
    variable: str | None
    sample_axis: int | None
    resize: tuple[int, int] | None
    gray: bool
    background: str
    max_pixels: int
    tmin: float | None
    tmax: float | None
    events: list[str]
    epoch_length: float | None
    channels: list[str]
    drop_channels: list[str]
    event_names: dict[str, str]  # an entry of ``events`` -> its class, for those that are renamed
    bandpass: tuple[float | None, float | None] | None  # Hz; None leaves that side open
    notch: list[float]
    resample: float | None
    reference: list[str]  # ["average"], or channels
    baseline: tuple[float | None, float | None] | None  # seconds; None is the epoch's end
    reject: float | None  # peak to peak, in volts
    like_modes: list[Mode] | None = None  # the axes of the samples that these must match


@dataclass(slots=True)
class Part:
    """The samples of one file. A reader raises, with the cause alone, if it cannot make one: the caller names it."""

    shape: tuple[int, ...]  # of one sample
    blocks: Iterable[Array]  # each of shape (k, *shape), read as they are asked for
    modes: list[Mode] | None = None
    rows: Sequence[int] | None = None  # each sample's number in its file; None if the file is one sample
    total: int = 1  # how many the file has, chosen or not
    columns: dict[str, Array] = field(default_factory=dict)  # "y", "groups" or "ids", with a row a sample
    label_source: str = ""
    notes: list[str] = field(default_factory=list)
    subject: str | None = None  # whom the file says that it is of
    lost: Counter[tuple[str, str]] = field(default_factory=Counter)  # (class, reason) -> epochs left out
    settled: dict[str, object] = field(default_factory=dict)  # arguments of ingest that the reader chose, as JSON
    absent: list[tuple[str, str]] = field(default_factory=list)  # (flag, name) of what fits nothing in this file
