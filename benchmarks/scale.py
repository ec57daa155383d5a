"""Memory and time against the number of samples, the limit, the workers and the chunks, with a projection.

The stores are made in a scratch folder by repeating Fashion-MNIST's 60,000 training images. Every run is a fresh
process that fits ``NTSDRClassifier(StretchedNTSDR(tuning=None))``; its peak is the resident memory of that process.
All parts take about ten minutes. ``--parts`` and ``--steps`` run some of them, and ``--keep`` keeps the stores.
"""

import math
import os
import tempfile
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from benchmarks.common import fashion, in_new_process, parser, print_table
from ntsdr_scale import write_samples
from ntsdr_scale.storage.output import staged

PARTS = ("sizes", "limit", "workers", "chunks", "wide", "client", "adaptive", "projection")
STEPS = ("fit", "transform", "predict")
Row = tuple[str, str, str, str]


class Repeated:
    """The samples over and over, made only as they are read."""

    def __init__(self, samples: np.ndarray, n: int):
        self.samples, self.shape, self.dtype = samples, (n, *samples.shape[1:]), samples.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.samples[np.arange(*rows.indices(self.shape[0])) % len(self.samples)]


class Bench:
    def __init__(self, options: Any, folder: Path):
        self.options, self.folder = options, folder
        self.images, self.labels = fashion("train", options.fashion)
        self.store, self.run = cache(self._store), cache(self._run)

    def _store(self, n: int, chunk_rows: int | None = None, dtype: str = "uint8") -> str:
        path = self.folder / f"{n}-{chunk_rows}-{dtype}.zarr"
        if path.exists():
            return str(path)
        X, y = Repeated(self.images.astype(dtype), n), np.resize(self.labels, n)
        if chunk_rows is None:
            return str(write_samples(path, X, y))
        with staged(path, kind="samples", overwrite=False) as draft:
            group = zarr.create_group(draft)
            group.create_array("X", data=X[:], chunks=(chunk_rows, *X.shape[1:]))
            group.create_array("y", data=y)
        return str(path)

    def _run(self, function: str, *arguments: Any, **options: Any) -> dict[str, Any]:
        return in_new_process(
            f"from benchmarks import scale_runs\nresult = scale_runs.{function}(*{arguments}, **{options})"
        )

    def fit(self, store: str, **options: Any) -> dict[str, Any]:
        return self.run("fit", store, str(self.folder / "model.zarr"), **options)


def verdict(what: str, value: float, target: str, met: bool, unit: str = "") -> Row:
    return what, f"{value:,.2f}{unit}", target, "met" if met else "MISSED"


def factor(first: float, second: float) -> float:
    return max(first / second, second / first)


def sizes(bench: Bench) -> list[Row]:
    counts, steps, model = bench.options.sizes, bench.options.steps, str(bench.folder / "model.zarr")
    runs: dict[int, dict[str, Any]] = {n: {} for n in counts}
    if "fit" not in steps:
        bench.fit(bench.store(counts[0]))
    for n, step in product(counts, steps):
        store = bench.store(n)
        runs[n] |= (
            {"fit": bench.fit(store)} if step == "fit" else {f"lazy {step}": bench.run("apply", store, model, step)}
        )
    print_table(
        ["samples", "step", "seconds", "µs a sample", "peak MB", "planned seconds", "planned MB"],
        (
            [f"{n:,}", step, f"{run['seconds']:.1f}", f"{1e6 * run['seconds'] / n:.1f}", f"{run['peak'] / 1e6:.0f}"]
            + ([f"{run['planned_seconds']:.1f}", f"{run['planned_memory'] / 1e6:.0f}"] if step == "fit" else ["", ""])
            for n in counts
            for step, run in runs[n].items()
        ),
    )
    rows, (less, more) = [], counts[-2:]
    for step in runs[more]:
        peak = max(runs[n][step]["peak"] for n in counts)
        memory = 100 * (factor(runs[less][step]["peak"], runs[more][step]["peak"]) - 1)
        speed = 100 * (factor(runs[less][step]["seconds"] / less, runs[more][step]["seconds"] / more) - 1)
        rows += [
            verdict(f"{step}: largest peak", peak / 1e9, "under 1 GB", peak < 1e9, " GB"),
            verdict(f"{step}: peak, {less:,} against {more:,}", memory, "within 10%", memory <= 10, "%"),
            verdict(f"{step}: time a sample, the same two", speed, "within 15%", speed <= 15, "%"),
        ]
    if "fit" not in steps:
        return rows
    for what, planned, found, most in (
        ("memory", "planned_memory", "peak", 1.5),
        ("time", "planned_seconds", "seconds", 2),
    ):
        worst = max(factor(runs[n]["fit"][planned], runs[n]["fit"][found]) for n in counts)
        rows.append(verdict(f"plan against measured {what}, worst size", worst, f"within {most}x", worst <= most, "x"))
    return rows


def limit(bench: Bench) -> list[Row]:
    """The images are stored as float32 here, so that fewer of them make the size."""
    most = bench.options.limit_mb * 10**6
    n = math.ceil(4 * most / (4 * bench.images[0].size))
    run = bench.fit(bench.store(n, None, "float32"), memory_limit=most)
    what = (
        f"peak of a fit on {4 * n * bench.images[0].size / 1e9:.2f} GB of samples, over its {most / 1e6:.0f} MB limit"
    )
    return [verdict(what, run["peak"] / most, "at most 1x", run["peak"] <= most, "x")]


def workers(bench: Bench) -> list[Row]:
    store = bench.store(bench.options.cluster_samples)
    one, two = (bench.fit(store, workers=count, warm=True)["seconds"] for count in (1, 2))
    threaded = bench.fit(store, threads=2, warm=True)["seconds"]
    names = "one worker", "two workers", "two threads"
    times = zip(names, (f"{each:.1f}" for each in (one, two, threaded)), strict=True)
    print_table([f"{bench.options.cluster_samples:,} samples, after a small first fit", "seconds"], times)
    return [
        verdict("two one-thread workers, speed over one", one / two, "at least 1.7x", one / two >= 1.7, "x"),
        verdict("two workers, time over two threads", two / threaded, "within 1.25x", two / threaded <= 1.25, "x"),
    ]


def chunks(bench: Bench) -> list[Row]:
    n = bench.options.chunk_samples
    stores = {rows: bench.store(n, rows) for rows in (16, 2048, 8192, n)}
    fits = {rows: bench.fit(store, warm=True) for rows, store in stores.items()}
    reading = bench.run("read", stores[16])["seconds"]
    table = ([f"{rows:,}", f"{run['seconds']:.2f}", f"{run['peak'] / 1e6:.0f}"] for rows, run in fits.items())
    print_table([f"chunk length, of {n:,} samples", "seconds", "peak MB"], table)
    print(f"\nzarr alone reads the chunks of 16 in {reading:.2f} s.")
    cost = (fits[16]["seconds"] - reading) / min(run["seconds"] for run in fits.values())
    return [verdict("chunks of 16 beyond zarr's reading, over the best layout", cost, "at most 2x", cost <= 2, "x")]


def wide(bench: Bench) -> list[Row]:
    """Default estimators on synthetic 16 x 16 samples, with many classes, targets or groups."""
    random = np.random.default_rng(0)
    X = random.standard_normal((200_000, 16, 16), np.float32)
    rows = np.arange(len(X))
    classes = rows[:24_000] % 4000
    cases = {
        "4,000 classes": ((X[: len(classes)] + X[-4000:][classes], classes), {}),
        "200 targets": ((X, X.reshape(len(X), -1)[:, :200] + X[:, :1, 0]), {"regression": True}),
        "100,000 groups": ((X, (X[:, 0, 0] > 0).astype(int), rows // 2), {}),
    }
    found = []
    for name, (arrays, settings) in cases.items():
        store = bench.folder / f"{name}.zarr"
        if not store.exists():
            write_samples(store, *arrays[:2], groups=arrays[2] if arrays[2:] else None)
        run = bench.run("fit_wide", str(store), "1500MB", **settings)
        target = f"the plan's {run['planned_memory'] / 1e6:,.0f} MB"
        met = run["peak"] <= run["planned_memory"]
        found.append(verdict(f"peak with {name}, limit 1500MB", run["peak"] / 1e6, target, met, " MB"))
    return found


def client(bench: Bench) -> list[Row]:
    n = bench.options.client_samples
    runs = bench.run("client_share", bench.store(n), bench.store(8192))
    calls = {name: run for name, run in runs.items() if isinstance(run, dict)}
    table = ([name, *(f"{seconds:.1f}" for seconds in run.values())] for name, run in calls.items())
    print_table([f"CPU seconds, {n:,} samples", "client", "scheduler", "two workers"], table)
    shares = {name: run["client"] / run["workers"] for name, run in calls.items()}
    return [
        verdict(f"{name}: the client's CPU time over the workers'", share, "under 0.1x", share < 0.1, "x")
        for name, share in shares.items()
    ]


def adaptive(bench: Bench) -> list[Row]:
    count = bench.run("adapt", bench.store(bench.options.cluster_samples), maximum := bench.options.max_workers)[
        "workers"
    ]
    return [verdict("workers that a checkpointed fit gets, from none", count, f"all {maximum}", count == maximum)]


def projection(bench: Bench) -> list[Row]:
    """The formulas are those of docs/scale.md."""
    n, threads, network = 10**9, 1000, 1.25e9
    found = bench.run("cost_inputs", bench.store(bench.options.sizes[0]), n, threads)
    summing, merging, scanning = (found[f"{kind}_tasks"] for kind in ("summing", "merging", "scanning"))
    print_table(
        ["measured input", "symbol", "value"],
        [
            ("one sample on one thread, read and summed", "t", f"{1e6 * found['sample']:.1f} µs"),
            ("one merge of statistics", "t_merge", f"{1e3 * found['merge']:.2f} ms"),
            ("the scheduler's CPU time a task", "t_task", f"{1e3 * found['task']:.2f} ms"),
            ("one label in the scan", "t_y", f"{1e9 * found['label']:.1f} ns"),
            ("pilot, feature map and solve", "t_0", f"{found['fixed']:.2f} s"),
            ("a task's statistics", "S", f"{found['statistics'] / 1e6:.1f} MB"),
            ("a stored sample", "b", f"{found['stored']:.0f} bytes"),
            (f"tasks that sum, on {threads:,} threads (from the layout)", "k", f"{summing:,}"),
            ("tasks that scan (from the layout)", "k_y", f"{scanning:,}"),
            ("a worker's network (assumed)", "B", f"{network / 1e9} GB/s"),
        ],
    )
    terms = {
        "scan": n * found["label"] / threads + scanning * found["task"],
        "workers": (n * found["sample"] + summing * (found["merge"] + found["statistics"] / network)) / threads,
        "scheduler": (summing + merging + scanning) * found["task"],
    }
    passing = max(terms["workers"], terms["scheduler"])
    print_table(
        [f"PROJECTION, not measured: {n:,} samples on {threads:,} one-thread workers", "value"],
        [
            *((f"T_{name}", f"{seconds:.1f} s") for name, seconds in terms.items()),
            ("T = t_0 + T_scan + max(T_workers, T_scheduler)", f"{found['fixed'] + terms['scan'] + passing:.0f} s"),
            ("reading that the store must sustain for that", f"{n * found['stored'] / passing / 1e9:.1f} GB/s"),
        ],
    )
    table = []
    for name, files in {
        "PNG files of one image": (bench.options.png_files, 1),
        ".npz files of 5,000": (12, 5000),
    }.items():
        cost = bench.run("ingest_inputs", bench.store(bench.options.sizes[0]), *files)
        # The client lists the files before the workers start, and its share of the parts comes after them.
        seconds = n * (cost["client"] + max(cost["workers"] / threads, cost["scheduler"]))
        inputs = (f"{1e6 * cost[role]:.2f} µs" for role in ("client", "scheduler", "workers"))
        table.append(
            [name, *inputs, f"{seconds:,.0f} s", f"{seconds + found['fixed'] + terms['scan'] + passing:,.0f} s"]
        )
    print_table(["ingest from", "i_c", "i_s", "i_w", "T_ingest (PROJECTION)", "T_ingest + T (PROJECTION)"], table)
    shares = {name: terms[name] / terms["workers"] for name in ("scan", "scheduler")}
    return [
        verdict(f"T_{name} over T_workers", share, "under 0.2x", share < 0.2, "x") for name, share in shares.items()
    ]


def main(arguments: list[str] | None = None) -> list[Row]:
    flags = parser(__doc__)
    flags.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    flags.add_argument("--sizes", nargs="+", type=int, default=[60_000, 600_000, 1_200_000], help="two or more")
    flags.add_argument("--steps", nargs="+", choices=STEPS, default=STEPS, help="of the part sizes")
    flags.add_argument("--limit-mb", type=int, default=470, help="the memory limit; the store is four times as large")
    flags.add_argument("--cluster-samples", type=int, default=300_000)
    flags.add_argument("--client-samples", type=int, default=1_000_000)
    flags.add_argument("--png-files", type=int, default=20_000, help="ingested for the projection")
    flags.add_argument("--max-workers", type=int, default=8, help="of the adaptive cluster")
    flags.add_argument("--chunk-samples", type=int, default=120_000)
    flags.add_argument("--scratch", type=Path, help="where the stores are made; they take about 3 GB")
    flags.add_argument("--keep", type=Path, help="a folder in which the stores stay, for the next run to use")
    options = flags.parse_args(arguments)
    if "sizes" in options.parts and len(options.sizes) < 2:
        flags.error("--sizes needs two or more counts")
    print(f"28 x 28 stores made by repeating Fashion-MNIST's training images; {os.cpu_count()} cores.")
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        bench = Bench(options, options.keep or Path(folder))
        bench.fit(bench.store(8192))  # the first fit after an installation compiles the kernels
        rows = [row for part in options.parts for row in globals()[part](bench)]
        if rows:
            print_table(["figure", "measured", "target", "verdict"], rows)
    return rows


if __name__ == "__main__":
    main()
