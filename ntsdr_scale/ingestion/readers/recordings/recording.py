"""An opened recording, whatever its format."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import mne
import numpy as np

from ntsdr_scale.arrays import Array

_MNE_LOCK = threading.RLock()


@contextmanager
def quiet_mne() -> Iterator[list[warnings.WarningMessage]]:
    """Silence MNE and collect its warnings. Log levels and warning filters are global, so threads take turns."""
    with _MNE_LOCK, warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        yield caught


@contextmanager
def explained() -> Iterator[None]:
    """Say what a failure deep inside a reader usually means."""
    try:
        yield
    except (ImportError, MemoryError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise ValueError(f"it is damaged, cut short or of another format ({cause})") from error


@dataclass(frozen=True)
class Annotations:
    """Named moments and spans: events, bad spans and joins. Times are seconds on the recording's clock."""

    onsets: Array
    durations: Array
    names: Array
    columns: dict[str, Array] = field(default_factory=dict)  # what a table says of each


@dataclass(frozen=True)
class Timeline:
    """Where each unbroken stretch begins, in seconds: on the clock, and among the samples, which skip the pauses."""

    on_clock: Array = field(default_factory=lambda: np.zeros(1))
    in_samples: Array = field(default_factory=lambda: np.zeros(1))

    def locate(self, seconds: Array) -> tuple[Array, Array]:
        """Return the time among the samples of each time on the clock, and whether it falls in a pause."""
        stretch = np.maximum(np.searchsorted(self.on_clock, seconds, side="right") - 1, 0)
        since, lengths = seconds - self.on_clock[stretch], np.diff(self.in_samples, append=np.inf)[stretch]
        return self.in_samples[stretch] + np.minimum(since, lengths), since >= lengths


@dataclass(frozen=True)
class Track:
    """Some channels of a continuous recording, at one rate."""

    rate: float
    first: int  # the clock's count at the first sample
    length: int
    read: Callable[[int, int], Array]  # start, stop -> a (channels, stop - start) array


@dataclass
class Recording:
    """What MNE opened, and what it does not know or gets wrong about the file."""

    source: mne.io.BaseRaw | mne.BaseEpochs
    kinds: list[str]  # MNE's channel types
    bads: list[str]
    marks: list[Annotations] = field(default_factory=list)  # the most trusted first
    timeline: Timeline = field(default_factory=Timeline)
    epoch_events: list[str] = field(default_factory=list)  # in a file of epochs, the event that each was cut around
    units: dict[str, tuple[float, float]] = field(default_factory=dict)  # channel -> volts in its unit: true, MNE's
    unitless: list[str] = field(default_factory=list)
    without: Callable[[list[str]], mne.io.BaseRaw] | None = None  # loads all but these channels, if rates differ
    trigger_bits: int = -1
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # notes that may mean wrong predictions

    @property
    def names(self) -> list[str]:
        return self.source.ch_names

    def track(self, picks: list[int], *, as_codes: bool = False) -> Track:
        """Return these channels at the rate of the fastest of them, in volts or as the numbers in the file."""
        raw, names = self.source, [self.names[at] for at in picks]
        assert isinstance(raw, mne.io.BaseRaw)
        if self.without:
            raw = self.without([name for name in self.names if name not in names])
            picks = [raw.ch_names.index(name) for name in names]
        volts, assumed = np.array([self.units.get(name, (1.0, 1.0)) for name in names]).T
        gains = (1 if as_codes else volts) / assumed

        def read(start: int, stop: int) -> Array:
            with explained():
                data = np.asarray(raw.get_data(np.array(picks), start, stop))
            if (gains != 1).any():
                data *= gains[:, None]
            return data

        return Track(raw.info["sfreq"], int(raw.first_samp), int(raw.n_times), read)
