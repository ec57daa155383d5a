"""Writing the files' samples in one common form, and keeping where each came from."""

import os
from collections import Counter, deque
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np

from ntsdr_scale._runtime.progress import progress_bar
from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.files import File
from ntsdr_scale.ingestion.gathering.form import Form
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.readers.pictures.frames import picture_part
from ntsdr_scale.ingestion.readers.pictures.small_png import FILE_BYTES, decode_small_pngs
from ntsdr_scale.ingestion.summary import IngestSummary, some
from ntsdr_scale.ingestion.writer import SampleWriter


@dataclass
class Samples:
    """Where each written sample came from."""

    ids: list[str] = field(default_factory=list)
    files: list[int] = field(default_factory=list)
    positions: list[int] = field(default_factory=list)  # among all samples of the source, left out or not
    total: int = 0
    one_a_file: bool = True
    spoilt: list[int] = field(default_factory=list)  # written, but to be taken out again
    columns: dict[str, dict[int, Array]] = field(default_factory=dict)  # role -> first sample of a file -> values
    label_source: str = ""
    label_names: Sequence[str] = ()
    settled: dict[str, object] = field(default_factory=dict)  # the options that the readers chose


@dataclass
class Collector:
    """Streams files into a writer. A bad file or sample stops it, or is listed if ``skip_bad``."""

    writer: SampleWriter
    form: Form | None
    summary: IngestSummary
    skip_bad: bool
    fill_nan: float | None
    volume: Sequence[int]  # the size of each volume, if they are resized
    finish: Callable[[Array], Array]  # the last step before a block is written

    def __post_init__(self) -> None:
        self.samples = Samples()
        self._dtypes = {self.writer.dtype: "the store"} if self.writer.count else {}
        self._absent: set[tuple[str, str]] | None = None
        self._fitting = 0
        self._odd_forms: dict[Hashable, Form] = {}
        self._odd_counts = Counter[Hashable]()

    def collect(self, files: Sequence[File], parts: Iterator[Part | Exception], verbose: bool) -> Form:
        """Write every file's samples, and return their form."""
        alone = len(files) == 1
        total, unit = (None, "samples") if alone else (len(files), "files")
        with progress_bar("Reading", total, shown=verbose, unit=unit) as advance:
            for number, file in enumerate(files):
                for block in self._blocks(number, file, next(parts)):
                    self._write(block)
                    advance(len(block) if alone else 0)
                advance(0 if alone else 1)
        if self.form is None or (len(self.samples.ids) == len(self.samples.spoilt) and not self.commoner_form()):
            reasons = [f"{name} ({reason})" for name, reason in self.summary.skipped.items()]
            lost = [f"every epoch was left out: {some(self.summary.lost_texts())}"] * bool(self.summary.lost)
            raise ValueError(f"No sample could be read from {self.summary.source}: {some(lost + reasons, 3)}.")
        if len(set(self._dtypes.values())) > 1:
            kinds = some(f"{dtype} ({name})" for dtype, name in self._dtypes.items())
            self.summary.note(f"Depths are mixed: {kinds}. Values were kept as they are, not rescaled.")
        for flag, name in sorted(self._absent or ()):
            self.summary.note(f"Nothing in any file is named {name} ({flag}).")
        return self.form

    def commoner_form(self) -> Form | None:
        """Return the form of the most files, if they were skipped because the first file had another."""
        if self.form and not self.form.fixed:
            for outline, count in self._odd_counts.most_common(1):
                return self._odd_forms[outline] if count > self._fitting else None
        return None

    def _write(self, block: Array) -> None:
        if self.writer.count and block.ndim > len(self.writer.sample_shape) + 1:
            self.writer.rewrite(lambda grey: np.repeat(grey[..., None], 3, axis=-1))
        self.writer.add(block)

    def _blocks(self, number: int, file: File, part: Part | Exception) -> Iterator[Array]:
        """Yield a file's samples in the common form. A failure to write happens outside, so it is never skipped."""
        samples, name = self.samples, file.name.rstrip("/")
        first, offset = len(samples.ids), samples.total
        samples.total += part.total if isinstance(part, Part) else 1
        try:
            if isinstance(part, Exception):
                raise part
            conform = self._converter(part, name)
            for block in part.blocks:
                done = len(samples.ids) - first
                rows = [0] if part.rows is None else part.rows[done : done + len(block)]
                names = [name] if part.rows is None else [f"{name}#{row}" for row in rows]
                block = self.finish(conform(self._checked(block, names) if block.dtype.kind == "f" else block))
                self._dtypes.setdefault(block.dtype if block.dtype.isnative else block.dtype.newbyteorder(), name)
                samples.ids += names
                samples.files += [number] * len(block)
                samples.positions += [offset + row for row in rows]
                yield block
        except (ImportError, _NotFinite):
            raise
        except Exception as error:  # each library has its own ways to fail on a damaged file
            reason = str(error).rstrip(".") or type(error).__name__
            if not self.skip_bad:
                remedy = "" if file.path == self.summary.source else " To go on without such files, pass --skip-bad."
                raise ValueError(f"Cannot use {file.path}: {reason}.{remedy}") from error
            self.summary.skipped[name] = reason
            samples.spoilt += range(first, len(samples.ids))
            return
        self._keep_facts(part, first)

    def _converter(self, part: Part, name: str) -> Callable[[Array], Array]:
        self.form = self.form or Form.of(part, name, volume=self.volume)
        try:
            conform = self.form.converter(part, self.volume, self.summary)
        except ValueError:
            odd = Form.of(part, name, volume=self.volume)
            self._odd_forms.setdefault(odd.outline(), odd)
            self._odd_counts[odd.outline()] += 1
            raise
        self._fitting += 1
        return conform

    def _keep_facts(self, part: Part, first: int) -> None:
        """Keep what a file that was read whole says beside its samples."""
        samples = self.samples
        samples.one_a_file &= part.rows is None
        for role, values in part.columns.items():
            samples.columns.setdefault(role, {})[first] = values
        if "y" in part.columns:
            samples.label_source, samples.label_names = part.label_source, part.label_names
        if part.settled and not samples.settled:
            samples.settled = part.settled
        if self._absent is None or self._absent:
            self._absent = set(part.absent) if self._absent is None else self._absent.intersection(part.absent)
        for (name, reason), count in part.lost.items() if part.lost else ():
            reasons = self.summary.lost.setdefault(name, {})
            reasons[reason] = reasons.get(reason, 0) + count
        for note in part.notes:
            self.summary.note(note)
        for doubt in part.doubts:
            self.summary.doubt(doubt)

    def _checked(self, block: Array, names: list[str]) -> Array:
        finite = np.isfinite(block)
        if finite.all():
            return block
        if self.fill_nan is not None:
            self.summary.note(f"Missing and infinite values were replaced by {self.fill_nan:g}.")
            return np.where(finite, block, self.fill_nan)
        for row in np.flatnonzero(~finite.reshape(len(block), -1).all(axis=1)).tolist():
            if not self.skip_bad:
                raise _NotFinite(
                    f"Sample {names[row]} holds NaN, infinity or a missing value. Leave such samples out with "
                    "--skip-bad, or replace those values, as with --fill-nan 0."
                )
            self.summary.skipped[names[row]] = "it holds NaN, infinity or a missing value"
            self.samples.spoilt.append(len(self.samples.ids) + row)
        return block


class _NotFinite(ValueError):
    """The fault of one sample, not of its file."""


# Decoders release the interpreter's lock. Below this size, threads spend longer passing it round than decoding.
THREADED_FILE_BYTES = 16 << 10
MAX_THREADS = 8
BYTES_AHEAD = 512 << 20  # of files that are open at once; a recording takes about four times its file in memory
PROBED_FILES, BATCH_FILES = 15, 256
# scipy's MATLAB reader changes the warning filters, and the netCDF library has no locks.
ONE_AT_A_TIME = ("arrays.matlab", "arrays.netcdf")

Parts = Generator[Part | Exception, None, None]


def read_parts(files: Sequence[File], options: ReadOptions) -> Parts:
    """Yield each file's part, or the error that says why it has none."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = min(MAX_THREADS, cores, len(files))
    sizes = [file.size for file in files[:: max(1, len(files) // PROBED_FILES)]]
    small = sum(sizes) <= THREADED_FILE_BYTES * len(sizes)
    if threads == 1 or small or any(file.reader in ONE_AT_A_TIME for file in files):
        return _in_batches(files, options)
    return _on_threads(files, options, threads)


def read_part(file: File, options: ReadOptions) -> Part | Exception:
    try:
        return file.read(options)
    except Exception as error:  # each library has its own ways to fail on a damaged file
        return error


def _in_batches(files: Sequence[File], options: ReadOptions) -> Parts:
    for start in range(0, len(files), BATCH_FILES):
        batch = files[start : start + BATCH_FILES]
        starts = [file.head(FILE_BYTES) if file.name[-4:].lower() == ".png" else b"" for file in batch]
        for file, picture in zip(batch, decode_small_pngs(starts, options.max_pixels), strict=True):
            yield read_part(file, options) if picture is None else picture_part(picture, options, [])


def _on_threads(files: Sequence[File], options: ReadOptions, threads: int) -> Parts:
    most = threads + 1 if files[0].family == "recordings" else 2 * threads
    ahead: deque[Future[Part | Exception]] = deque()
    sizes: deque[int] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for file in files:
            sizes.append(file.size)
            while len(ahead) >= most or (ahead and sum(sizes) > BYTES_AHEAD):
                yield ahead.popleft().result()
                sizes.popleft()
            ahead.append(pool.submit(read_part, file, options))
        while ahead:
            yield ahead.popleft().result()
