"""Ingest against a plain Pillow loop on Fashion-MNIST as PNG files, and the growth of its time with label rows."""

import argparse
import gzip
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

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
    pictures = np.frombuffer(gzip.decompress((data / "train-images-idx3-ubyte.gz").read_bytes()), np.uint8, offset=16)
    labels = np.frombuffer(gzip.decompress((data / "train-labels-idx1-ubyte.gz").read_bytes()), np.uint8, offset=8)
    pictures, labels = pictures.reshape(-1, 28, 28)[:count], labels[:count]
    (folder := work / "images").mkdir()
    paths = [folder / f"img{row}.png" for row in range(len(pictures))]
    for path, picture in zip(paths, pictures, strict=True):
        Image.fromarray(picture).save(path)
    table = write_table(work / "labels.csv", [path.name for path in paths], labels)
    ours = partial(ingest, folder, work / "images.zarr", labels=table, overwrite=True)
    times = best_times([ours, partial(pillow_loop, paths)], repeats)
    np.testing.assert_array_equal(zarr.open_array(work / "images.zarr/X", mode="r")[:], pictures)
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


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=FASHION_MNIST, help="folder of the four IDX files")
    parser.add_argument("--images", type=int, default=60_000)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args(arguments)
    print("| ingest of | seconds | against | seconds | ratio | CPU ratio | target |\n|---|--:|---|--:|--:|--:|---|")
    with tempfile.TemporaryDirectory() as work:
        time_images(Path(work), options.data, options.images, options.repeats)
        time_tables(Path(work), options.rows, options.repeats)


if __name__ == "__main__":
    main()
