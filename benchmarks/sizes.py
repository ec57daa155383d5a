"""The defaults on larger images and on more samples.

    python -m benchmarks.sizes DATA [--parts flowers quality samples] [--seeds 0 1 2]

    flowers   accuracy of NTSDRClassifier() on the same photographs at several sizes
    quality   rank correlation of NTSDRRegressor() with the strength of synthetic distortions, at 512 x 512
    samples   the share of the true predictor that TuckerNTSDR((1, 1)) leaves unexplained, on synthetic matrices

DATA holds flowers.tar.gz, of split/class/file: a part of TensorFlow's flower photographs (CC BY 2.0).
"""

import io
import tarfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageFilter
from scipy.stats import spearmanr

from benchmarks.common import parser, print_table
from ntsdr_scale import NTSDRClassifier, NTSDRRegressor, TuckerNTSDR
from ntsdr_scale.arrays import Array
from ntsdr_scale.study.simulation import simulate

PARTS = "flowers", "quality", "samples"
TILE, TILES = 128, 4  # an image of the part "quality" is a mosaic, so that it has detail down to its own pixels
TEST_MATRICES = 4000

Split = tuple[Array, Array]


def photographs(archive: Path, side: int) -> tuple[Split, Split]:
    """Return the training and the test images, (n, side, side, 3), each with its labels."""
    with tarfile.open(archive) as files:
        images = {
            Path(each.name): np.asarray(Image.open(files.extractfile(each)).convert("RGB").resize((side, side)))
            for each in files
            if each.name.endswith(".jpg")
        }

    def split(name: str) -> Split:
        paths = sorted(path for path in images if path.parts[-3] == name)
        return np.stack([images.pop(path) for path in paths]), np.array([path.parent.name for path in paths])

    return split("train"), split("test")


def distorted_mosaics(tiles: Array, n: int, seed: int) -> Split:
    """Return mosaics of random tiles, each blurred, noisy or compressed, and the strength of that from 0 to 1."""
    random = np.random.default_rng(seed)
    strengths = random.random(n)
    X = np.empty((n, TILE * TILES, TILE * TILES, 3), np.uint8)
    for row, strength in enumerate(strengths):
        mosaic = np.vstack([np.hstack(tiles[random.integers(len(tiles), size=TILES)]) for _ in range(TILES)])
        if row % 3 == 0:
            X[row] = Image.fromarray(mosaic).filter(ImageFilter.GaussianBlur(1.5 * float(strength)))
        elif row % 3 == 1:
            X[row] = np.clip(mosaic + 12 * strength * random.standard_normal(mosaic.shape, np.float32), 0, 255)
        else:
            Image.fromarray(mosaic).save(file := io.BytesIO(), "JPEG", quality=round(90 * 9**-strength))
            X[row] = Image.open(file)
    return X, strengths


def fitted(model: Any, X: Array, y: Array, shown: Sequence[str]) -> list[str]:
    """Fit the model, and return the CPU time and what the search chose."""
    started = time.process_time()
    params = model.fit(X, y).params_
    chosen = ", ".join(f"{name} {params[name]}" for name in shown if name in params)
    return [f"{time.process_time() - started:.1f} s", f"{params['decomposition']}: {chosen}"]


def flower_rows(archive: Path, sides: Sequence[int], seeds: Sequence[int]) -> Iterator[list[object]]:
    for side in sides:
        train, test = photographs(archive, side)
        for seed in seeds:
            model = NTSDRClassifier(random_state=seed)
            cells = fitted(model, *train, ("shrink", "stride", "grid", "depth", "symmetry"))
            yield [side, seed, f"{model.score(*test):.3f}", *cells]


def quality_rows(archive: Path, n: int, seeds: Sequence[int]) -> Iterator[list[object]]:
    (train_tiles, _), (test_tiles, _) = photographs(archive, TILE)
    train, (X_test, y_test) = distorted_mosaics(train_tiles, n, 0), distorted_mosaics(test_tiles, n // 3, 1)
    for seed in seeds:
        model = NTSDRRegressor(random_state=seed)
        cells = fitted(model, *train, ("shrink", "stride", "grid", "depth", "symmetry"))
        yield [n, seed, f"{spearmanr(model.predict(X_test), y_test).statistic:.3f}", *cells]


def sample_rows(counts: Sequence[int], seeds: Sequence[int]) -> Iterator[list[object]]:
    for name in ("linear index", "setting I"):
        for n in counts:
            for seed in seeds:
                study = simulate("I", n_samples=n + TEST_MATRICES, random_state=seed)
                X, y, truth = study.X, study.y, study.predictors[:, 0]
                if name == "linear index":
                    random = np.random.default_rng(seed)
                    X = random.normal(size=X.shape)
                    truth = X[:, 0, 0]
                    y = truth + 0.5 * random.normal(size=len(X))
                model = TuckerNTSDR((1, 1), random_state=seed)
                cells = fitted(model, X[:n], y[:n], ("kernel", "sign", "scaling", "rank", "core_shape"))
                unexplained = 1 - np.corrcoef(model.transform(X[n:])[:, 0], truth[n:])[0, 1] ** 2
                yield [name, f"{n:,}", seed, f"{unexplained:.5f}", *cells]


def main() -> None:
    command = parser(__doc__)
    command.add_argument("data", type=Path, help="the folder with flowers.tar.gz")
    command.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    command.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    command.add_argument("--sides", nargs="+", type=int, default=[112, 224, 448], help="of the flowers")
    command.add_argument("--mosaics", type=int, default=600, help="training images of the part quality")
    command.add_argument("--counts", nargs="+", type=int, default=[1000, 10_000, 100_000], help="of the part samples")
    arguments = command.parse_args()
    archive = arguments.data / "flowers.tar.gz"
    tail = ["CPU time", "chosen"]
    if "flowers" in arguments.parts:
        print_table(["side", "seed", "accuracy", *tail], flower_rows(archive, arguments.sides, arguments.seeds))
    if "quality" in arguments.parts:
        rows = quality_rows(archive, arguments.mosaics, arguments.seeds)
        print_table(["images", "seed", "rank correlation", *tail], rows)
    if "samples" in arguments.parts:
        print_table(["truth", "n", "seed", "1 - R²", *tail], sample_rows(arguments.counts, arguments.seeds))


if __name__ == "__main__":
    main()
