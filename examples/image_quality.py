"""Predict the quality of distorted photographs, as in the paper's study of the CSIQ database: CP against GSIR.

    python examples/image_quality.py --csiq FOLDER   holds csiq.DMOS.xlsx and the unpacked dst_imgs.zip
    python examples/image_quality.py                 distorts scikit-image's photographs; the scores are synthetic

Each photograph is a study of its own. Its 29 or so versions are projected to 8 x 8, both methods are fitted on 22 of
them, and their estimates for the others are correlated with the scores. CSIQ is by Eric Larson and Damon Chandler, and
is at https://s2.smu.edu/~eclarson/csiq.html. This example needs scikit-image, and openpyxl for CSIQ's scores.
"""

import argparse
import io
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.stats import pearsonr
from skimage import data
from skimage.metrics import structural_similarity
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from ntsdr_scale import CPNTSDR
from ntsdr_scale.analysis import GSIR

SIDE, N_TRAIN, N_PREDICTORS = 8, 22, 2
PHOTOGRAPHS = ("camera", "astronaut", "coffee", "chelsea", "moon", "brick")
FILE_NAMES = {"noise": "awgn", "jpeg 2000": "jpeg2000"}  # where CSIQ's table and files name a distortion differently


def read_csiq(folder):
    """Yield each photograph's name, its rated versions in grey, and their DMOS."""
    files = {path.name.lower(): path for path in folder.rglob("*")}
    if "csiq.dmos.xlsx" not in files:
        raise FileNotFoundError(f"There is no csiq.DMOS.xlsx in {folder}. Put CSIQ's scores beside its images.")
    sheet = pd.read_excel(files["csiq.dmos.xlsx"], "all_by_image", header=None)
    header = sheet.eq("dmos").any(axis=1).idxmax()  # the table does not start in the first row
    table = sheet[header + 1 :].set_axis(sheet.loc[header], axis=1)[["image", "dst_type", "dst_lev", "dmos"]].dropna()
    for name, rows in table.groupby(table.image.astype(str)):
        versions = []
        for kind, level in zip(rows.dst_type, rows.dst_lev, strict=True):
            file = f"{name}.{FILE_NAMES.get(kind, kind)}.{int(level)}.png".lower()
            if file not in files:
                raise FileNotFoundError(f"{file} has a score but is not in {folder}. Unpack dst_imgs.zip there.")
            versions.append(grey(Image.open(files[file])))
        yield name, np.stack(versions), rows.dmos.to_numpy(float)


def distort_photographs():
    """Yield the same for synthetic versions. One minus the structural similarity stands in for people's ratings."""
    random = np.random.default_rng(0)
    for name in PHOTOGRAPHS:
        photograph = Image.fromarray(getattr(data, name)()).convert("L").resize((256, 256))
        original, versions = grey(photograph), []
        for level in range(1, 6):
            blotches = gaussian_filter(random.normal(size=original.shape), 2)
            versions += [
                original + random.normal(0, 0.015 * level, original.shape),
                original + 0.02 * level * blotches / blotches.std(),
                gaussian_filter(original, 0.6 * level),
                compressed(photograph, format="JPEG", quality=96 // 2**level),
                compressed(photograph, format="JPEG2000", quality_layers=[5 * 2**level]),
            ]
        versions += [original.mean() + contrast * (original - original.mean()) for contrast in (0.8, 0.6, 0.45, 0.3)]
        versions = np.clip(versions, 0, 1)
        yield name, versions, np.array([1 - structural_similarity(original, each, data_range=1) for each in versions])


def grey(image):
    return np.asarray(image.convert("L")) / 255


def compressed(image, **encoding):
    file = io.BytesIO()
    image.save(file, **encoding)
    return grey(Image.open(file))


def project(versions, train):
    """Keep the leading row and column axes of the training versions, so that both methods get the same 8 x 8 input.

    NTSDR alone would do this itself, with `project=8`.
    """
    rows = np.linalg.eigh(sum(each @ each.T for each in versions[train])).eigenvectors[:, ::-1][:, :SIDE]
    columns = np.linalg.eigh(sum(each.T @ each for each in versions[train])).eigenvectors[:, ::-1][:, :SIDE]
    return rows.T @ versions @ columns


def correlations(versions, scores, n_trials):
    """Return each method's mean Pearson correlation on the versions that it was not fitted on."""
    reducers = {"CP": CPNTSDR(N_PREDICTORS, random_state=0), "GSIR": GSIR(N_PREDICTORS, random_state=0)}
    found = {name: [] for name in reducers}
    for train, test in ShuffleSplit(n_trials, test_size=len(scores) - N_TRAIN, random_state=0).split(scores):
        X = project(versions, train)
        for name, reducer in reducers.items():
            model = make_pipeline(reducer, StandardScaler(), RidgeCV()).fit(X[train], scores[train])
            found[name].append(pearsonr(model.predict(X[test]), scores[test]).statistic)
    return pd.DataFrame(found).mean()


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--csiq", type=Path, help="the folder of the CSIQ database")
    parser.add_argument("--photographs", type=int, default=30, help="at most so many")
    parser.add_argument("--trials", type=int, default=10, help="random splits of each photograph's versions")
    options = parser.parse_args(arguments)
    studies = islice(read_csiq(options.csiq) if options.csiq else distort_photographs(), options.photographs)
    table = pd.DataFrame({name: correlations(versions, scores, options.trials) for name, versions, scores in studies}).T
    truth = "CSIQ's DMOS" if options.csiq else "synthetic scores (1 - SSIM, not people's ratings)"
    print(f"Pearson correlation with {truth}:")
    print(pd.concat([table, table.mean().to_frame("mean").T]).round(3).to_string())
    return table


if __name__ == "__main__":
    main()
