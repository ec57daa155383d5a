"""A plain fit taken apart: each stage's time on one thread, and its share of this machine's matrix-multiply rate."""

import math
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import medians, print_table, timed
from ntsdr_scale import StretchedNTSDR, open_store
from ntsdr_scale.features.response import indicators
from ntsdr_scale.features.svd.feature_map import sum_of_outer_products
from ntsdr_scale.solvers.moments import Moments

READ_ROWS, BATCH_ROWS = 8192, 2048


def print_stages(store: Path) -> None:
    data, model = open_store(store), StretchedNTSDR(tuning=None, random_state=0).fit(store)
    recipe, seconds = model._fitted.recipe, defaultdict(float)
    feature_map, n = recipe.feature_map, len(data)

    def stage(name: str, work: Callable[..., Any], *arguments: Any) -> Any:
        elapsed, result = timed(lambda: work(*arguments))
        seconds[name] += elapsed
        return result

    def add(total: Moments | None, core: np.ndarray, y: np.ndarray) -> Moments:
        part = Moments.of(core - recipe.accumulator.shift, indicators(y, model.classes_))
        return part if total is None else total.merge(part)

    with threadpool_limits(1):
        square = np.ones((2048, 2048), np.float32)
        rate = 2 * 2048**3 / medians([lambda: square @ square], 5)[0][0]
        total = None
        for start in range(0, n, READ_ROWS):
            X, y = (stage("read", source.read, start, start + READ_ROWS) for source in (data.X, data.y))
            for first in range(0, len(X), BATCH_ROWS):
                components = stage("decompose", feature_map.terms, X[first : first + BATCH_ROWS])
                steps, cores = feature_map.in_steps(components), []
                while step := stage("kernel", next, steps, None):
                    cores.append(
                        stage("core", lambda blocks: np.hstack(list(map(sum_of_outer_products, blocks))), step[1])
                    )
                total = stage(
                    "rank update", add, total, stage("core", np.concatenate, cores), y[first : first + BATCH_ROWS]
                )
        stage("solve", model.refit)

    (p, q), rank, size = data.shape[1:], feature_map.rank, feature_map.core_size
    operations = {
        "read": 0,
        # The Gram matrix, its tridiagonal form, and both sides' vectors.
        "decompose": n * (p * p * q + 4 / 3 * p**3 + 2 * rank * p * (p + q)),
        "kernel": n * rank * sum(2 * b.landmarks.size + 2 * sum(m.size for m in b.maps) for b in feature_map.bases),
        "core": n * rank * 2 * size,
        "rank update": n * size * (size + 1 + 2 * (len(model.classes_) + 1)),
        "solve": 4 / 3 * size**3,
    }
    whole = math.fsum(seconds.values())
    print_table(
        ["stage", "µs a sample", "share of the time", f"share of {rate / 1e9:.0f} GFLOP/s (float32, one thread)"],
        (
            [
                name,
                f"{1e6 * seconds[name] / n:.1f}",
                f"{seconds[name] / whole:.0%}",
                f"{count / seconds[name] / rate:.0%}",
            ]
            for name, count in operations.items()
        ),
    )
