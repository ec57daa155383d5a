"""Reading the files in order, and writing their samples in one common form."""

import os
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.io.ingest.form import Form
from ntsdr_scale.io.ingest.listing import File
from ntsdr_scale.io.ingest.readers.part import Part, ReadOptions
from ntsdr_scale.io.ingest.readers.pixels import adjust, picture_part
from ntsdr_scale.io.ingest.readers.small_png import decode_small_pngs
from ntsdr_scale.io.ingest.summary import IngestSummary, some
from ntsdr_scale.io.ingest.writer import SampleWriter
from ntsdr_scale.progress import progress_bar

# Decoders release the interpreter's lock. Below this size, threads spend longer passing it round than decoding.
THREADED_FILE_BYTES = 16 << 10
MOST_THREADS = 8
PROBED_FILES = 15
BATCH_FILES = 256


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


class Collector:
    """Streams files into a writer. A bad file or sample stops it, or is listed if ``skip_bad``."""

    def __init__(
        self, writer: SampleWriter, form: Form | None, summary: IngestSummary, skip_bad: bool, fill_nan: float | None
    ) -> None:
        self.writer, self.form, self.summary, self.skip_bad, self.fill_nan = writer, form, summary, skip_bad, fill_nan
        self.samples = Samples()
        self._dtypes = {writer.dtype: "the store"} if writer.count else {}

    def collect(self, files: Sequence[File], options: ReadOptions, verbose: bool) -> Form:
        """Write every file's samples, and return their form."""
        if self.form is None and self.skip_bad and len(files) > 2:
            self.form = _commonest_form(files, options)
        total, unit = (None, "samples") if options.alone else (len(files), "files")
        with progress_bar("Reading", total, shown=verbose, unit=unit) as advance:
            for number, part in enumerate(_parts(files, options)):
                for block in self._blocks(number, files[number], part):
                    self._write(block)
                    advance(len(block) if options.alone else 0)
                advance(0 if options.alone else 1)
        if self.form is None or len(self.samples.ids) == len(self.samples.spoilt):
            reasons = some((f"{name} ({reason})" for name, reason in self.summary.skipped.items()), 3)
            raise ValueError(f"No sample could be read: {reasons}.")
        if len(self._dtypes) > 1:
            kinds = some(f"{dtype} ({name})" for dtype, name in self._dtypes.items())
            self.summary.note(f"Depths are mixed: {kinds}. Values were kept as they are, not rescaled.")
        return self.form

    def _write(self, block: Array) -> None:
        if self.writer.count and block.ndim > len(self.writer.sample_shape) + 1:
            self.writer.rewrite(lambda grey: np.repeat(grey[..., None], 3, axis=-1))
        self.writer.add(block)

    def _blocks(self, number: int, file: File, part: Part | Exception) -> Iterator[Array]:
        """Yield a file's samples in the common form. A failure to write happens outside, so it is never skipped."""
        samples = self.samples
        first, offset = len(samples.ids), samples.total
        samples.total += part.total if isinstance(part, Part) else 1
        try:
            if isinstance(part, Exception):
                raise part
            self.form = self.form or Form.of(part, file.name)
            conform = self.form.converter(part, self.summary)
            for block in part.blocks:
                done = len(samples.ids) - first
                rows = [0] if part.rows is None else part.rows[done : done + len(block)]
                names = [file.name] if part.rows is None else [f"{file.name}#{row}" for row in rows]
                block = conform(self._checked(block, names) if block.dtype.kind == "f" else block)
                self._dtypes.setdefault(block.dtype if block.dtype.isnative else block.dtype.newbyteorder(), file.name)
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
            self.summary.skipped[file.name] = reason
            samples.spoilt += range(first, len(samples.ids))
            return
        samples.one_a_file &= part.rows is None
        for role, values in part.columns.items():
            samples.columns.setdefault(role, {})[first] = values
            samples.label_source = part.label_source if role == "y" else samples.label_source
        for note in part.notes:
            self.summary.note(note)

    def _checked(self, block: Array, names: list[str]) -> Array:
        finite = np.isfinite(block)
        if finite.all():
            return block
        if self.fill_nan is not None:
            self.summary.note(f"NaN and infinite values were replaced by {self.fill_nan:g}.")
            return np.where(finite, block, self.fill_nan)
        for row in np.flatnonzero(~finite.reshape(len(block), -1).all(axis=1)).tolist():
            if not self.skip_bad:
                raise _NotFinite(
                    f"Sample {names[row]} holds NaN or infinity. Leave such samples out with --skip-bad, "
                    "or replace those values, as with --fill-nan 0."
                )
            self.summary.skipped[names[row]] = "it holds NaN or infinity"
            self.samples.spoilt.append(len(self.samples.ids) + row)
        return block


class _NotFinite(ValueError):
    """The fault of one sample, not of its file."""


def _read(file: File, options: ReadOptions) -> Part | Exception:
    try:
        return file.read(options)
    except Exception as error:
        return error


def _parts(files: Sequence[File], options: ReadOptions) -> Iterator[Part | Exception]:
    """Read the files in order, a few ahead on threads where that pays."""
    threads = min(MOST_THREADS, os.cpu_count() or 1)
    sizes = [os.path.getsize(file.path) for file in _spread(files) if os.path.exists(file.path)]
    changes_globals = any(file.reader in ("recordings", "matlab") for file in files)  # log levels, warning filters
    if threads == 1 or changes_globals or sum(sizes) <= THREADED_FILE_BYTES * len(sizes):
        for start in range(0, len(files), BATCH_FILES):
            batch = files[start : start + BATCH_FILES]
            pictures = decode_small_pngs([file.path for file in batch], options.max_pixels)
            for file, picture in zip(batch, pictures, strict=True):
                yield _read(file, options) if picture is None else picture_part([adjust(picture, options)], [])
        return
    with ThreadPoolExecutor(threads) as pool:
        ahead: deque[Future[Part | Exception]] = deque()
        for file in files:
            ahead.append(pool.submit(_read, file, options))
            if len(ahead) > 2 * threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()


def _spread(files: Sequence[File]) -> Sequence[File]:
    return files[:: max(1, len(files) // PROBED_FILES)]


def _commonest_form(files: Sequence[File], options: ReadOptions) -> Form | None:
    """Let a few files vote, so that an odd first file does not make all the others odd."""
    parts = ((file, _read(file, options)) for file in _spread(files))
    forms = [Form.of(part, file.name) for file, part in parts if isinstance(part, Part)]
    votes = Counter(form.outline() for form in forms)
    return max(forms, key=lambda form: votes[form.outline()], default=None)
