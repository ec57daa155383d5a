"""Classify a collection of images that stays on disk.

    python examples/images_from_zarr.py                  synthetic images of rings, discs and crosses
    python examples/images_from_zarr.py --store my.zarr  your own, as written by `ntsdr ingest`

The fit reads a pilot and then passes over the store once, so its memory does not grow with the collection.
The shapes move about, so "auto" chooses patches and not the SVD.
"""

import argparse
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import zarr

from ntsdr_scale import NTSDRClassifier, StretchedNTSDR, load, write_samples

SHAPES, SIDE, CHUNK = np.array(["cross", "disc", "ring"]), 32, 2000


def draw(kinds, block_id=None):
    """Draw one noisy shape for each entry of ``kinds``, at a random place and size."""
    random = np.random.default_rng(block_id)
    row, column = random.uniform(6, SIDE - 7, (2, len(kinds), 1, 1))
    radius = random.uniform(4, 6, (len(kinds), 1, 1))
    down, across = np.abs(np.arange(SIDE)[:, None] - row), np.abs(np.arange(SIDE) - column)
    distance = np.hypot(down, across)
    disc = distance < radius
    shapes = [disc & (np.minimum(down, across) < 1.5), disc, disc & (distance > radius - 2)]
    images = np.choose(kinds[:, None, None], shapes)
    return np.clip(60 + 100 * images + random.normal(0, 40, images.shape), 0, 255).astype(np.uint8)


def write_synthetic_store(path, n_samples):
    """The images are drawn a chunk at a time as they are written, so they are never all in memory."""
    kinds = np.random.default_rng(0).integers(len(SHAPES), size=n_samples)
    blocks = da.from_array(kinds, chunks=CHUNK)
    images = blocks.map_blocks(
        draw, new_axis=(1, 2), chunks=(*blocks.chunks, (SIDE,), (SIDE,)), meta=np.empty((0, 0, 0), np.uint8)
    )
    return write_samples(path, images, SHAPES[kinds])


def classify(store, folder):
    """Return the accuracy on every fifth image, after fitting on the others."""
    # To fit on all of a store, `model.fit(store)` is enough. A dask array lets us hold some rows out.
    X, y = da.from_zarr(str(store), component="X"), zarr.open_group(store, mode="r")["y"][:]
    held_out = np.arange(len(y)) % 5 == 0

    model = NTSDRClassifier(StretchedNTSDR(decomposition="auto", memory_limit="2GB", verbose=True, random_state=0))
    print("Plan:", model.plan(X[~held_out], y[~held_out]))
    model.fit(X[~held_out], y[~held_out])
    print("Chosen:", {name: model.reducer_.params_[name] for name in ("decomposition", "depth", "grid", "symmetry")})

    # A model is a small zarr group. It reduces a whole store chunk by chunk, straight into another.
    model.save(folder / "model.zarr")
    model = load(folder / "model.zarr")
    model.transform_to(store, folder / "predictors.zarr")
    print(f"Images {X.shape} became predictors {zarr.open_array(folder / 'predictors.zarr', mode='r').shape}.")
    return model.score(X[held_out], y[held_out])


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--store", type=Path, help="a zarr group with images X and class labels y")
    parser.add_argument("--samples", type=int, default=100_000, help="how many synthetic images to draw")
    options = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        store = options.store or write_synthetic_store(folder / "images.zarr", options.samples)
        accuracy = classify(store, folder)
    print(f"Held-out accuracy on {options.store or 'synthetic images'}: {accuracy:.3f}")
    return accuracy


if __name__ == "__main__":
    main()
