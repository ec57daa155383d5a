"""How well ``novelty`` tells one collection of photographs from another, and how ``embed`` keeps neighbours.

python -m benchmarks.novelty DATA WORK
"""

import warnings
from pathlib import Path

import numpy as np
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier

from benchmarks.common import fashion, parser, print_table
from ntsdr_scale import NTSDRClassifier, ingest
from ntsdr_scale.exceptions import DataMismatchWarning

NAMES = "blood", "flowers"


def novelty_rows(data: Path, work: Path) -> list[list[object]]:
    for name in NAMES:
        for split in ("train", "test"):
            ingest(data / f"{name}.tar.gz", work / f"{name}-{split}.zarr", split=split, resize="64x64", overwrite=True)
    rows: list[list[object]] = []
    for name, other in (NAMES, NAMES[::-1]):
        model = NTSDRClassifier().fit(work / f"{name}-train.zarr")
        own, foreign = (model.novelty(work / f"{each}-test.zarr") for each in (name, other))
        auc = roc_auc_score(np.arange(len(own) + len(foreign)) >= len(own), np.r_[own, foreign])
        rows.append([name, f"{np.mean(own > 0.99):.1%}", other, f"{np.mean(foreign > 0.99):.1%}", f"{auc:.2f}"])
    return rows


def embedding_rows(folder: Path) -> list[list[object]]:
    X, y = fashion("train", folder)
    test, truth = fashion("t10k", folder)
    model = NTSDRClassifier().fit(X, y)
    maps = {"`embed`": model.embed, "the first two predictors": lambda samples: model.transform(samples)[:, :2]}
    return [
        [name, f"{KNeighborsClassifier(10).fit(each(X[:10_000]), y[:10_000]).score(each(test), truth):.3f}"]
        for name, each in maps.items()
    ]


def main() -> None:
    options = parser(__doc__, collections=True)
    options.add_argument("work", type=Path, help="a folder for the stores")
    arguments = options.parse_args()
    warnings.filterwarnings("ignore", category=DataMismatchWarning)  # the other collection is meant to differ
    header = ["model of", "its test images above 0.99", "other images", "above 0.99", "AUC"]
    print_table(header, novelty_rows(arguments.data, arguments.work))
    print_table(["Fashion-MNIST in two dimensions", "accuracy of ten neighbours"], embedding_rows(arguments.fashion))


if __name__ == "__main__":
    main()
