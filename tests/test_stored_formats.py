"""The stores of every release open and give what they gave. ``tests/stored/make.py`` writes them."""

import json
import pickle
import pickletools
import re
import shutil
import zipfile
from dataclasses import fields
from importlib import import_module
from pathlib import Path

import joblib
import numpy as np
import pytest
import zarr

from ntsdr_scale import ingest, load, open_store
from ntsdr_scale._runtime.moved import MOVED
from ntsdr_scale.features.custom import RECORD_PREFIX
from ntsdr_scale.model.statistics import Recipe
from ntsdr_scale.storage.format.schema import record_types
from tests.stored.make import FEW, MANY, collection, interrupted_fits
from tests.stored.make_pickles import continued, write_arrays

STORED = Path(__file__).parent / "stored"
PICKLES = sorted(STORED.glob("pickles-*.zip"))
X, labels, numbers = collection(FEW)
RECORD_TYPES = [
    each for each in record_types() if not each.name.startswith(RECORD_PREFIX)
]  # without other tests' classes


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


def test_the_format_is_the_one_that_the_manual_writes_down():
    manual = (STORED.parents[1] / "docs/formats.md").read_text(encoding="utf-8")
    written = dict(re.findall(r"^\| `(\w+)` \| ([a-z_ ]+) \|$", manual.partition("## Record types")[2], re.M))
    assert written == {each.name: " ".join(each.attributes) for each in RECORD_TYPES}


@pytest.mark.parametrize("stored", RECORD_TYPES, ids=lambda each: each.name)
def test_a_record_type_stores_all_that_tells_its_objects_apart(stored):
    needed = {field.name for field in fields(stored.holder) if field.compare}
    assert needed <= set(stored.attributes.values()) <= {field.name for field in fields(stored.holder)}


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


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pickles")
    for archive in PICKLES:
        shutil.unpack_archive(archive, folder / archive.stem)
    return folder


@pytest.fixture(params=[archive.stem for archive in PICKLES])
def pickles(request, unpacked):
    return unpacked / request.param


def members(archive, name):
    with zipfile.ZipFile(archive) as opened:
        return [json.loads(opened.read(each)) for each in opened.namelist() if Path(each).name == name]


def test_every_record_type_is_in_some_releases_stores():
    text = json.dumps([members(archive, "zarr.json") for archive in STORED.glob("*.zip")])
    # These two need a network's files or a user's class. The manual's table pins their fields.
    names = {each.name for each in RECORD_TYPES if not each.name.startswith(("network_", "custom_"))}
    assert names <= set(re.findall(r'"type": "(\w+)"', text))


@pytest.mark.parametrize("pickled", [True, False], ids=["pickle", "store"])
@pytest.mark.parametrize(
    ("archive", "name"), [(each.stem, name) for each in PICKLES for name in members(each, "expected.json")[0]]
)
def test_a_released_model_goes_on_as_it_did(archive, name, pickled, unpacked):
    pickles = unpacked / archive
    model = joblib.load(pickles / f"{name}.joblib") if pickled else load(pickles / name)
    tolerance = 1e-3 if name == "classifier" else 1e-6
    for step, outputs in continued(name, model).items():
        for method, found in outputs.items():
            wanted = np.array(expected(pickles)[name][step][method])
            if wanted.dtype.kind == "f":
                np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance * wanted.std(), err_msg=step)
            else:
                np.testing.assert_array_equal(found, wanted, err_msg=step)


def test_an_unfitted_pickle_gains_the_parameters_that_came_later(pickles):
    model = joblib.load(pickles / "unfitted.joblib")
    assert model.get_params()["reducer__decomposition"] == "svd"
    assert model.fit(X, labels).transform(X).shape == (FEW, 2)


def test_a_released_store_takes_appended_samples(pickles, tmp_path):
    store = shutil.copytree(pickles / "ingested", tmp_path / "store")
    ingest(write_arrays(tmp_path / "files", range(FEW, 2 * FEW)), store, append=True)
    data, (samples, classes, _) = open_store(store), collection(2 * FEW)
    rows = [int(Path(name).stem) for name in data.ids.read(0, len(data))]
    assert sorted(rows) == list(range(2 * FEW))
    np.testing.assert_array_equal(data.X.read(0, len(data)), samples[rows])
    assert data.y.read(0, len(data)).tolist() == classes[rows].tolist()


def test_a_pickle_names_no_class_of_ours_but_the_estimators(pickles):
    model = load(pickles / "classifier")
    texts = {argument for _, argument, _ in pickletools.genops(pickle.dumps(model)) if isinstance(argument, str)}
    assert {text.split(".")[1] for text in texts if text.startswith("ntsdr_scale.")} == {"estimators"}
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict_proba(X), model.predict_proba(X))


@pytest.mark.parametrize(
    "path",
    [
        "analysis.plots.plot_comparison",
        "analysis.report.write_report",
        "analysis.simulation.simulate",
        "engine.collection.Collection",
        "engine.plan.TooLargeError",
        "estimators.saving.load",
        "features.basis.nystrom_basis",
        "features.kernels.fit_kernel",
        "io.ingest.write_samples",
        "analysis.evaluation.result.Evaluation",
        "analysis.study.simulation.simulate",
        "planning.memory.TooLargeError",
    ],
)
def test_a_released_import_still_works(path):
    module, _, name = path.rpartition(".")
    assert getattr(import_module(f"ntsdr_scale.{module}"), name).__name__ == name


def test_a_moved_module_leads_to_modules_that_exist():
    for module in MOVED:
        with pytest.raises(AttributeError, match="no attribute 'absent'"):
            import_module(f"ntsdr_scale.{module}").absent  # noqa: B018
