"""Ingest against plain Pillow loops, on one worker against two, and the growth of its time and memory with the files.

python -m benchmarks.ingest [png] [tables] [jpeg] [workers] [memory]
"""

import argparse
import gzip
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import dask
import imagecodecs
import numpy as np
import zarr
from PIL import Image

from ntsdr_scale.ingestion import ingest

FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")  # Debian's package dataset-fashion-mnist


def best_times(runs: list[Callable[[], object]], repeats: int) -> np.ndarray:
    """Return the least wall and CPU seconds of each run, shape (runs, 2). Runs take turns, to share any noise."""
    times = np.empty((repeats, len(runs), 2))
    for repeat, index in np.ndindex(repeats, len(runs)):
        wall, cpu = time.perf_counter(), time.process_time()
        runs[index]()
        times[repeat, index] = time.perf_counter() - wall, time.process_time() - cpu
    return times.min(axis=0)


def pillow_loop(paths: list[Path]) -> None:
    for path in paths:
        with Image.open(path) as image:
            image.load()


def write_table(path: Path, names: list[str], labels: np.ndarray) -> Path:
    order = np.random.default_rng(0).permutation(len(names))
    path.write_text("file;label\n" + "".join(f"{names[row]};{labels[row]}\n" for row in order))
    return path


def print_row(case: str, peer: str, times: np.ndarray, target: str) -> None:
    wall, cpu = times[0] / times[1]
    print(
        f"| {case} | {times[0, 0]:.2f} | {peer} | {times[1, 0]:.2f} | {wall:.2f} | {cpu:.2f} | {target} |", flush=True
    )


def time_images(work: Path, data: Path, count: int, repeats: int) -> None:
    images = np.frombuffer(gzip.decompress((data / "train-images-idx3-ubyte.gz").read_bytes()), np.uint8, offset=16)
    labels = np.frombuffer(gzip.decompress((data / "train-labels-idx1-ubyte.gz").read_bytes()), np.uint8, offset=8)
    images, labels = images.reshape(-1, 28, 28)[:count], labels[:count]
    (folder := work / "images").mkdir()
    paths = [folder / f"img{row}.png" for row in range(len(images))]
    for path, image in zip(paths, images, strict=True):
        Image.fromarray(image).save(path)
    table = write_table(work / "labels.csv", [path.name for path in paths], labels)
    ours = partial(ingest, folder, work / "images.zarr", labels=table, overwrite=True)
    times = best_times([ours, partial(pillow_loop, paths)], repeats)
    np.testing.assert_array_equal(zarr.open_array(work / "images.zarr/X", mode="r")[:], images)
    np.testing.assert_array_equal(zarr.open_array(work / "images.zarr/y", mode="r")[:], labels)
    print_row(f"{len(paths):,} PNG files and a table", "Pillow loop that only reads", times, "at most 1.5")


def time_tables(work: Path, count: int, repeats: int) -> None:
    """Tiny synthetic samples, so that the time is that of reading and joining the table."""
    runs: list[Callable[[], object]] = []
    for rows in (10 * count, count):
        names = [f"sample{row}" for row in range(rows)]
        np.savez(work / f"{rows}.npz", X=np.zeros((rows, 2, 2), np.uint8), ids=names)
        table = write_table(work / f"{rows}.csv", names, np.arange(rows) % 10)
        runs.append(partial(ingest, work / f"{rows}.npz", work / f"{rows}.zarr", labels=table, overwrite=True))
    print_row(f"{10 * count:,} label rows, joined by name", f"{count:,} rows", best_times(runs, repeats), "about 10")


def write_photographs(folder: Path, count: int) -> list[Path]:
    """Write synthetic JPEG files of 12 megapixels, with detail at every scale so that they have a camera's size."""
    random = np.random.default_rng(0)
    paths = [folder / f"class{index % 2}" / f"{index}.jpg" for index in range(count)]
    coarse = Image.fromarray(random.integers(30, 220, (60, 80, 3), np.uint8)).resize(
        (4000, 3000), Image.Resampling.BICUBIC
    )
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
    grain = random.integers(0, 12, (3000, 4000, 1), np.uint8)
    Image.fromarray(np.clip(np.asarray(coarse), 0, 240) + grain).save(paths[0], quality=85)
    for path in paths[1:]:
        os.link(paths[0], path)
    return paths


def draft_loop(paths: list[Path], size: int) -> None:
    for path in paths:
        with Image.open(path) as image:
            image.draft("RGB", (size, size))
            np.asarray(image.resize((size, size), Image.Resampling.BILINEAR))


def time_jpeg(work: Path, count: int, repeats: int) -> None:
    paths = write_photographs(work / "large", count)
    ours = partial(ingest, work / "large", work / "large.zarr", resize=128, overwrite=True)
    with dask.config.set(num_workers=1):
        times = best_times([ours, partial(draft_loop, paths, 128)], repeats)
    case = f"{count} JPEG files of 12 megapixels ({paths[0].stat().st_size / 1e6:.1f} MB) to 128x128, one thread"
    print_row(case, "Pillow loop with `draft`", times, "at most 1.3")


def time_workers(work: Path, count: int, repeats: int) -> None:
    """Compare wall times on running clusters of single-threaded processes. The CPU ratio is the client's alone."""
    from distributed import Client, LocalCluster

    write_photographs(work / "shared", count)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, **options) as one, LocalCluster(n_workers=2, **options) as two:
        clients = [Client(cluster, set_as_default=False) for cluster in (one, two)]

        def run(client: Client, pattern: str | None = None) -> None:
            with dask.config.set(scheduler=client):
                ingest(work / "shared", work / "shared.zarr", resize=128, pattern=pattern, overwrite=True)

        for client in clients:
            run(client, "?.jpg")  # so that the workers have imported the package
        times = best_times([partial(run, client) for client in clients], repeats)
        for client in clients:
            client.close()
    print_row(f"{count} such files on one worker", "two workers", times, "at least 1.6")


PEAK_OF_INGEST = """
import resource, sys
from ntsdr_scale import ingest
ingest(sys.argv[1], sys.argv[2], overwrite=True)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


def measure_memory(work: Path, count: int, classes: int = 10) -> None:
    """Compare the peak resident memory of two processes, which ingest ``count`` tiny PNG files and a fiftieth."""
    peaks = []
    sizes = count // 50, count
    for start, stop in zip((0, sizes[0]), sizes, strict=True):
        for label in range(classes):
            (work / "many" / f"class{label}").mkdir(parents=True, exist_ok=True)
        for index in range(start, stop):
            with open(f"{work}/many/class{index % classes}/image_{index:07}.png", "wb") as file:
                file.write(imagecodecs.png_encode(np.frombuffer(index.to_bytes(16), np.uint8).reshape(4, 4)))
        command = [sys.executable, "-c", PEAK_OF_INGEST, work / "many", work / "many.zarr"]
        peaks.append(int(subprocess.run(command, check=True, capture_output=True).stdout))
    print(
        f"\nPeak memory: {peaks[0] / 1e6:.0f} MB with {sizes[0]:,} files and {peaks[1] / 1e6:.0f} MB with {count:,}, "
        f"or {(peaks[1] - peaks[0]) / (count - sizes[0]):.0f} bytes a file (target: under 150)."
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["png", "tables", "jpeg", "workers", "memory"])
    parser.add_argument("--photographs", type=int, default=100, help="for jpeg; workers takes four times as many")
    parser.add_argument("--files", type=int, default=1_000_000, help="for memory")
    parser.add_argument("--data", type=Path, default=FASHION_MNIST, help="folder of the four IDX files")
    parser.add_argument("--images", type=int, default=60_000)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args(arguments)
    print("| ingest of | seconds | against | seconds | ratio | CPU ratio | target |\n|---|--:|---|--:|--:|--:|---|")
    cases = {
        "png": partial(time_images, data=options.data, count=options.images, repeats=options.repeats),
        "tables": partial(time_tables, count=options.rows, repeats=options.repeats),
        "jpeg": partial(time_jpeg, count=options.photographs, repeats=options.repeats),
        "workers": partial(time_workers, count=4 * options.photographs, repeats=options.repeats),
        "memory": partial(measure_memory, count=options.files),
    }
    if unknown := set(options.cases) - cases.keys():
        parser.error(f"there is no case {unknown.pop()}; choose from {', '.join(cases)}")
    for name in options.cases:
        with tempfile.TemporaryDirectory() as work:
            cases[name](Path(work))


if __name__ == "__main__":
    main()
