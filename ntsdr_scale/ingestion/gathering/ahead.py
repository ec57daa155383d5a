"""Reading the files in order, a few ahead on threads where that pays."""

import os
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from ntsdr_scale.ingestion.finding.file import File
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions
from ntsdr_scale.ingestion.readers.pictures.frames import picture_part
from ntsdr_scale.ingestion.readers.pictures.small_png import FILE_BYTES, decode_small_pngs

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
