"""Time the per-sample decomposition beside numpy's SVD and TensorLy's ``parafac``, in float32 on one thread.

Run ``python -m benchmarks.decomposition``. Fashion-MNIST (Zalando Research) is read from the folder that Debian's
dataset-fashion-mnist package installs, or from ``--fashion``. ``--eeg`` names an .npz file whose X is (n, 64, 256).
Where either is missing, synthetic matrices stand in and the table says so.
"""

import argparse
import gzip
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from skimage import data
from tensorly import cp_to_tensor
from tensorly.decomposition import parafac
from threadpoolctl import threadpool_limits

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.batched_svd import decompose

FASHION = Path("/usr/share/datasets/fashion-mnist")
REPEATS = 5


def fashion_images(folder: Path) -> tuple[str, Array]:
    path = folder / "t10k-images-idx3-ubyte.gz"
    if not path.exists():
        return synthetic_matrices(10_000, 28, 28)
    pixels = np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=16)
    return "Fashion-MNIST", pixels.reshape(-1, 28, 28)


def eeg_trials(path: Path | None) -> tuple[str, Array]:
    if path is None:
        return synthetic_matrices(400, 64, 256)
    with np.load(path) as archive:
        return "EEG", archive["X"][:400]


def synthetic_matrices(*shape: int) -> tuple[str, Array]:
    return "synthetic random walks", np.random.default_rng(0).standard_normal(shape).cumsum(axis=2)


def colour_patches(count: int = 64, side: int = 32) -> tuple[str, Array]:
    """Return patches at seeded places in scikit-image's photographs, without black ones, which have no residual."""
    rng, photographs, patches = np.random.default_rng(0), [data.astronaut(), data.chelsea(), data.coffee()], []
    while len(patches) < count:
        photograph = photographs[len(patches) % len(photographs)]
        top, left = rng.integers(np.array(photograph.shape[:2]) - side)
        if (patch := photograph[top : top + side, left : left + side]).any():
            patches.append(patch)
    return "colour patches", np.stack(patches)


def timed(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """Return the median seconds and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def rebuild(strengths: Array, vectors: list[Array]) -> Array:
    return np.stack([cp_to_tensor((row, [mode[i].T for mode in vectors])) for i, row in enumerate(strengths)])


def relative_residual(samples: Array, fitted: Array) -> float:
    """Return the mean over samples of ‖X − fit‖ / ‖X‖."""
    error, size = (np.linalg.norm(array.reshape(len(array), -1), axis=1) for array in (samples - fitted, samples))
    return float(np.mean(error[size > 0] / size[size > 0]))


def run_peer(samples: Array, rank: int) -> tuple[str, float, Array]:
    """Return the peer's name, its seconds and its fit."""
    if samples.ndim == 3:
        seconds, (left, values, right) = timed(lambda: np.linalg.svd(samples, full_matrices=False), 3)
        return "numpy SVD", seconds, rebuild(values[:, :rank], [left.mT[:, :rank], right[:, :rank]])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about a rank above the three colours
        seconds, fits = timed(lambda: [parafac(x, rank, random_state=0) for x in samples], 1)
    return "TensorLy parafac", seconds, np.stack([cp_to_tensor(fit) for fit in fits])


def table_row(name: str, raw: Array, rank: int) -> str:
    samples = np.ascontiguousarray(raw / raw.std(), np.float32)
    decompose(samples, rank)  # compiles, or loads the compiled code
    seconds, result = timed(lambda: decompose(samples, rank), REPEATS)
    alone, _ = timed(lambda: decompose(samples[:1], rank), 20 * REPEATS)
    peer, peer_seconds, peer_fit = run_peer(samples, rank)
    cells = [
        f"{name}, {' x '.join(map(str, samples.shape[1:]))}",
        rank,
        f"{1e6 * seconds / len(samples):.1f}",
        f"{1e6 * alone:.0f}",
        peer,
        f"{1e6 * peer_seconds / len(samples):.0f}",
        f"{seconds / peer_seconds:.2g}",
        f"{relative_residual(samples, rebuild(*result)):.4f}",
        f"{relative_residual(samples, peer_fit):.4f}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def main(fashion: Path = FASHION, eeg: Path | None = None) -> None:
    """Print the Markdown table."""
    print("| samples | rank | µs a sample | µs for one alone | peer | peer's µs | ratio | residual | peer's residual |")
    print("|---" * 9 + "|")
    with threadpool_limits(1):
        for (name, samples), rank in [(fashion_images(fashion), 8), (eeg_trials(eeg), 24), (colour_patches(), 8)]:
            print(table_row(name, samples, rank), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fashion", type=Path, default=FASHION)
    parser.add_argument("--eeg", type=Path)
    main(**vars(parser.parse_args()))
