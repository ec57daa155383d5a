"""The stores of every release open and give what they gave. ``tests/stored/make.py`` writes them."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

from ntsdr_scale import __version__, load, open_store
from ntsdr_scale.io.models import MODEL_TYPES
from ntsdr_scale.model.recipe import Recipe
from tests.stored.make import FEW, MANY, collection, interrupted_fits

STORED = Path(__file__).parent / "stored"
X, labels, numbers = collection(FEW)


@pytest.fixture(params=sorted(STORED.glob("release-*.zip")), ids=lambda path: path.stem)
def release(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path)
    return tmp_path


def expected(release):
    return json.loads((release / "expected.json").read_text())


def assert_gives(model, samples, outputs):
    tolerance = 1e-3 if model.params_["dtype"] == "float32" else 1e-7
    for method, values in outputs.items():
        found, values = np.asarray(getattr(model, method)(samples)), np.array(values)
        if values.dtype.kind == "f":
            np.testing.assert_allclose(found, values, rtol=0, atol=tolerance * values.std())
        else:
            np.testing.assert_array_equal(found, values)


def test_this_release_has_stored_every_class_of_its_format(tmp_path):
    shutil.unpack_archive(STORED / f"release-{__version__}.zip", tmp_path)
    text = "".join(path.read_text() for path in tmp_path.glob("*/zarr.json"))
    assert set(re.findall(r'"type": "(\w+)"', text)) == {each.__name__ for each in MODEL_TYPES} | {
        "FitState",
        "HeldOut",
    }


def test_the_samples_open(release):
    data = open_store(release / "samples")
    np.testing.assert_array_equal(data.X.read(0, FEW), X)
    assert data.y.read(0, FEW).tolist() == labels.tolist()
    assert (data.groups.read(20, 21).tolist(), data.ids.read(20, 21).tolist()) == ([5], ["trial 20"])
    assert data.modes == load(release / "classifier").modes_ and data.modes[0]["labels"] == list("abcd")


def test_the_predictors_open(release):
    values = expected(release)["models"]["classifier"]["transform"]
    np.testing.assert_array_equal(zarr.open_array(release / "predictors", mode="r")[:], values)
    np.testing.assert_array_equal(open_store(release / "predictors").X.read(0, FEW), values)


@pytest.mark.parametrize("name", ["classifier", "regressor", "paper", "exact", "unsolved"])
def test_a_model_gives_its_outputs_and_its_statistics_still_serve(name, release):
    model, outputs = load(release / name), expected(release)["models"][name]
    assert_gives(model, X, outputs)
    assert_gives(model, release / "samples", outputs)
    assert_gives(model.refit(model.n_components_), X, {"transform": outputs["transform"]})
    if name != "exact":
        y = labels if hasattr(model, "classes_") else numbers
        assert_gives(model.blank().partial_fit(X, y), X, {"transform": outputs["transform"]})


def test_a_checkpoint_of_the_pass_resumes(release, monkeypatch):
    summarise, rows = Recipe.summarise, []
    monkeypatch.setattr(Recipe, "summarise", lambda self, X, *rest: rows.append(len(X)) or summarise(self, X, *rest))
    model = interrupted_fits()["pass"][0].fit(*collection(MANY)[:2], checkpoint=release / "pass")
    assert 0 < sum(rows) < model.n_samples_seen_ == MANY
    assert_gives(model, X, expected(release)["pass"])


def test_a_checkpoint_of_the_search_resumes(release):
    resumed = interrupted_fits()["search"][0].fit(X, labels, checkpoint=release / "search")
    assert len(resumed.candidates_) > 2
    assert_gives(resumed, X, {"transform": interrupted_fits()["search"][0].fit_transform(X, labels)})
