"""Photographs: ``Network`` beside a linear probe on the same network, from images in memory to predictions.

Run ``python -m benchmarks.photographs DATA``, where DATA holds flowers.tar.gz and blood.tar.gz with split/class/file.
The flowers are part of TensorFlow's flower photographs (CC BY 2.0). The blood cells are part of the images of Acevedo,
Merino, Alférez, Molina, Boldú and Rodellar (2020), labelled by clinical pathologists.

Each contender runs in a process of its own, on all cores. Its time includes loading the network, and leaves out the
imports, compiling and decoding the files. The probe is a logistic regression on the last layer's class token and
mean token, with its penalty chosen on a quarter of the training images.
"""

import argparse
import sys
import tarfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import in_new_process, print_table, timed
from ntsdr_scale.arrays import Array

NETWORK = "facebook/dinov2-small"
MEAN, STD = np.float32([0.485, 0.456, 0.406]), np.float32([0.229, 0.224, 0.225])
PROBE_BATCH = 16
ROWS = {  # the collection, our size, and the probe's
    "flowers": ("flowers", 112, 112),
    "blood": ("blood", 112, 112),
    "blood-best": ("blood", 112, 224),
    "blood-224": ("blood", 224, 224),
    "flowers-224": ("flowers", 224, 224),
}


def read_split(archive: Path, split: str, size: int, step: int) -> tuple[Array, Array]:
    """Return every ``step``-th image of a split, stretched to size x size, in a fixed random order."""
    from PIL import Image

    with tarfile.open(archive) as files:
        members = [each for each in files if each.name.startswith(f"{split}/") and each.name.endswith(".jpg")][::step]
        X = np.empty((len(members), size, size, 3), np.uint8)
        places = np.random.default_rng(0).permutation(len(members))
        for place, member in zip(places, members, strict=True):
            with Image.open(files.extractfile(member)) as image:
                X[place] = image.convert("RGB").resize((size, size), Image.Resampling.BICUBIC)
    return X, np.array([member.name.split("/")[1] for member in members])[np.argsort(places)]


def linear_probe(X: Array, y: Array, new: Array) -> Array:
    import torch
    from sklearn.linear_model import LogisticRegression
    from sklearn.preprocessing import StandardScaler
    from transformers import AutoModel

    network = AutoModel.from_pretrained(NETWORK).eval()

    def features(images: Array) -> Array:
        batches = []
        with torch.inference_mode():
            for start in range(0, len(images), PROBE_BATCH):
                pixels = (images[start : start + PROBE_BATCH] / np.float32(255) - MEAN) / STD
                tokens = network(torch.from_numpy(pixels).permute(0, 3, 1, 2)).last_hidden_state
                batches.append(torch.cat([tokens[:, 0], tokens[:, 1:].mean(dim=1)], dim=1).numpy())
        return np.concatenate(batches)

    scaler, cut = StandardScaler(), 3 * len(y) // 4
    train = scaler.fit_transform(features(X))
    heads = [LogisticRegression(C=C, max_iter=300).fit(train[:cut], y[:cut]) for C in (0.01, 0.1, 1)]
    best = max(heads, key=lambda head: head.score(train[cut:], y[cut:]))
    return best.fit(train, y).predict(scaler.transform(features(new)))


def ours(X: Array, y: Array, new: Array) -> tuple[Array, str]:
    from ntsdr_scale import NTSDRClassifier
    from ntsdr_scale.decompositions import Network, Patches

    decomposition = [Network(NETWORK, size=X.shape[1]), Patches()]
    model = NTSDRClassifier(decomposition=decomposition, random_state=0).fit(X, y)
    network, patches = model.params_["decomposition"]
    return model.predict(new), f"{network.layers[-1]} layers, symmetry {patches.symmetry}"


def measure(archive: str, size: int, is_ours: bool, step: int) -> dict[str, Any]:
    """Time one contender in this process."""
    import sklearn.linear_model  # noqa: F401
    from transformers import Dinov2Model  # noqa: F401

    from ntsdr_scale import NTSDRClassifier, StretchedNTSDR

    (X, y), (new, truth) = (read_split(Path(archive), split, size, step) for split in ("train", "test"))
    if not is_ours:
        seconds, predicted = timed(lambda: linear_probe(X, y, new))
        chosen = ""
    else:
        NTSDRClassifier(StretchedNTSDR(decomposition="patches", dtype="float32", tuning=None)).fit(X[:32], y[:32])
        seconds, (predicted, chosen) = timed(lambda: ours(X, y, new))
    return {"seconds": seconds, "accuracy": float(np.mean(predicted == truth)), "chosen": chosen}


def table_rows(data: Path, names: list[str], step: int) -> Iterator[list[str]]:
    results: dict[tuple[Any, ...], dict[str, Any]] = {}

    def run(collection: str, size: int, is_ours: bool) -> dict[str, Any]:
        arguments = str(data / f"{collection}.tar.gz"), size, is_ours, step
        if arguments not in results:
            code = f"from benchmarks.photographs import measure\nresult = measure(*{arguments!r})"
            results[arguments] = in_new_process(code, HF_HUB_DISABLE_PROGRESS_BARS="1")
            print(f"{collection} at {size}, {'ours' if is_ours else 'probe'}: {results[arguments]}", file=sys.stderr)
        return results[arguments]

    for name in names:
        collection, size, probe_size = ROWS[name]
        own, probe = run(collection, size, is_ours=True), run(collection, probe_size, is_ours=False)
        yield [
            f"{collection}, `[Network(size={size}), Patches()]`",
            f"{own['accuracy']:.3f}",
            f"{probe['accuracy']:.3f} at {probe_size}",
            f"{own['seconds']:.1f}",
            f"{probe['seconds']:.1f}",
            f"{own['seconds'] / probe['seconds']:.2f}",
            f"{own['peak'] / 1e9:.2f}",
            own["chosen"],
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with flowers.tar.gz and blood.tar.gz")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--step", type=int, default=1, help="take only every so-manyth image, for a quick run")
    arguments = parser.parse_args()
    header = "images", "accuracy", "the probe's", "seconds", "the probe's", "ratio", "peak GB", "chosen"
    print_table(header, table_rows(arguments.data, arguments.rows, arguments.step))


if __name__ == "__main__":
    main()
