"""Data sets, the peer and table printing for the benchmarks."""

import argparse
import gzip
import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array

FASHION = Path("/usr/share/datasets/fashion-mnist")  # Debian's dataset-fashion-mnist


def parser(description: str | None, *, collections: bool = False) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--fashion", type=Path, default=FASHION, help="the folder of Fashion-MNIST's IDX files")
    if collections:
        result.add_argument("data", type=Path, help="the folder with the collections that docs/benchmarks.md lists")
    return result


def fashion(part: str, folder: Path = FASHION) -> tuple[Array, Array]:
    """Return the uint8 images and the labels of "train" or "t10k"."""
    images, labels = (folder / f"{part}-{name}-ubyte.gz" for name in ("images-idx3", "labels-idx1"))
    if not images.exists():
        sys.exit(f"{images} is missing. Install Debian's dataset-fashion-mnist, or pass --fashion FOLDER.")
    pixels = np.frombuffer(gzip.decompress(images.read_bytes()), np.uint8, offset=16)
    return pixels.reshape(-1, 28, 28), np.frombuffer(gzip.decompress(labels.read_bytes()), np.uint8, offset=8)


def flattened(X: Array) -> Array:
    return X.reshape(len(X), -1).astype(np.float32)


def peer(flat: Array, n_components: int = 1024, *, tuned: bool = False) -> Any:
    """Return scikit-learn's Nystroem and a ridge classifier, with the bandwidth that its SVC calls "scale"."""
    from sklearn.kernel_approximation import Nystroem
    from sklearn.linear_model import RidgeClassifier, RidgeClassifierCV
    from sklearn.pipeline import make_pipeline

    gamma = 1 / (flat.shape[1] * float(flat[:: max(1, len(flat) // 2000)].var()))
    ridge = RidgeClassifierCV(np.logspace(-3, 3, 13)) if tuned else RidgeClassifier(alpha=0.01)
    return make_pipeline(Nystroem(gamma=gamma, n_components=min(n_components, len(flat)), random_state=0), ridge)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def medians(works: Sequence[Callable[[], Any]], repeats: int) -> list[tuple[float, Any]]:
    """Time each in turn, round after round, so that a slow spell of the machine falls on all of them."""
    rounds = [[timed(work) for work in works] for _ in range(repeats)]
    return [(float(np.median([seconds for seconds, _ in runs])), runs[-1][1]) for runs in zip(*rounds, strict=True)]


def in_new_process(code: str, **environment: str) -> dict[str, Any]:
    """Run ``code``, which may fill the dict ``result``. Return that, with the process's seconds and peak bytes."""
    import os

    peak = "1024 * int(next(line for line in open('/proc/self/status') if line.startswith('VmHWM')).split()[1])"
    script = f"import json\nresult = {{}}\n{code}\nprint(json.dumps(result | {{'peak': {peak}}}))"
    run = {"env": os.environ | environment, "stdout": subprocess.PIPE, "check": True}
    seconds, done = timed(lambda: subprocess.run([sys.executable, "-c", script], **run))
    return {"process_seconds": seconds} | json.loads(done.stdout.splitlines()[-1])


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, a row as soon as it is ready."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
