"""A saved estimator is the same estimator, in any process."""

import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from ntsdr_scale import NTSDRClassifier, TuckerNTSDR, load, write_samples
from ntsdr_scale.decompositions import CustomDecomposition
from tests.estimators.cases import KINDS, SOLVERS, files, fitted, output, samples, small

ATTRIBUTES = "params_", "spectrum_", "n_components_", "n_iter_", "n_samples_seen_", "n_features_in_", "classes_"
METHODS = "transform", "predict", "predict_proba", "predict_log_proba", "decision_function", "mode_vectors"
CHILD = """
import pickle, sys
from pathlib import Path
from ntsdr_scale import load
from tests.estimators.test_saving import behaviour
found = {path.stem: behaviour(load(path)) for path in Path(sys.argv[1]).glob("*.zarr")}
Path(sys.argv[1], "found.pickle").write_bytes(pickle.dumps(found))
"""


def behaviour(model):
    """Return what every public method and attribute gives. A model that waits for samples gets them first."""
    X, y = samples("classifier" if hasattr(model, "classes_") else "regressor", 30, seed=1)
    found = {"repr": repr(model), "seen": model.n_samples_seen_}
    if not hasattr(model, "spectrum_"):
        model = model.merge(model.blank().partial_fit(X, y))
    found |= {name: getattr(model, name) for name in ATTRIBUTES if hasattr(model, name)}
    found |= {name: getattr(model, name)(X) for name in METHODS if hasattr(model, name)}
    return found | {
        "score": model.score(X, y) if hasattr(model, "score") else None,
        "names": model.get_feature_names_out(),
        "functions": model.mode_functions(1, X[:, 0]),
        "refit": model.refit(1).transform(X),
        "tables": [model.candidates_.to_dict(), model.ridge_path_.to_dict()],
    }


def test_every_kind_of_model_behaves_the_same_in_a_new_process(tmp_path):
    X, y = samples("classifier")
    models = {f"{kind} {solver}": fitted(kind, solver) for kind in KINDS for solver in SOLVERS} | {
        "float32": fitted("classifier", dtype="float32"),
        "exact paper": small("classifier", "paper", exact=True).fit(X[:15], y[:15]),
        "exact refined": small("tucker", exact=True).fit(X[:15], y[:15]),
        "searched": NTSDRClassifier().fit(X, y),
        "tuned paper": small("tucker", "paper", tuning="auto", epsilon=0.1).fit(X, y),
        "blank": fitted("regressor").blank(),
        "one class": small("classifier").partial_fit(X, 0 * y),
        "not yet solved": small("tucker", "paper").partial_fit(X, y),
    }
    for name, model in models.items():
        model.save(tmp_path / f"{name}.zarr")
    subprocess.run([sys.executable, "-c", CHILD, tmp_path], check=True, cwd=Path(__file__).parents[2])
    found = pickle.loads((tmp_path / "found.pickle").read_bytes())
    for name, model in models.items():
        np.testing.assert_equal(found[name], behaviour(model), err_msg=name)


def test_a_loaded_model_still_waits_for_what_it_lacked(tmp_path):
    X, y = samples("classifier")
    fitted("classifier").blank().save(tmp_path / "blank")
    fitted("classifier").blank().partial_fit(X[y == 1], y[y == 1]).save(tmp_path / "one")
    with pytest.raises(NotFittedError, match="has seen no samples"):
        load(tmp_path / "blank").predict(X)
    with pytest.raises(ValueError, match="only one class"):
        load(tmp_path / "one").predict(X)
    merged = load(tmp_path / "one").merge(load(tmp_path / "blank").partial_fit(X[y != 1], y[y != 1]))
    np.testing.assert_allclose(merged.predict_proba(X), fitted("classifier").predict_proba(X), atol=1e-9)


def test_parameters_keep_their_values_and_types(tmp_path):
    X, y = samples("tucker")
    model = TuckerNTSDR(
        [2, np.int64(1)],
        solver="paper",
        landmarks=(X[:20, :, 0].astype(">f8"), np.asfortranarray(X[:3, 0])),
        rho=np.array([0.5, 2]),
        eta=(0.1, np.float32(0.3)),
        epsilon=np.inf,
        dtype=np.float64,
        tuning=None,
        memory_limit="2GB",
    )
    model.fit(X, y).save(tmp_path / "model")
    loaded = load(tmp_path / "model").get_params()
    np.testing.assert_equal(loaded, model.get_params() | {"dtype": "float64"})
    assert [type(loaded[name]) for name in ("n_components", "landmarks", "rho")] == [list, tuple, np.ndarray]


def test_column_names_and_the_output_container_are_kept(tmp_path):
    X, y = samples("tucker", shape=(3,))
    table = pd.DataFrame(X, columns=["é", "b", "NA"])
    model = small("tucker").set_output(transform="pandas").fit(table, y)
    model.save(tmp_path / "model")
    assert load(tmp_path / "model").feature_names_in_.tolist() == ["é", "b", "NA"]
    pd.testing.assert_frame_equal(load(tmp_path / "model").transform(table), model.transform(table))


def test_secrets_and_generators_stay_out_of_the_store(tmp_path):
    X, y = samples("classifier")
    model = small("classifier", storage_options={"key": "made-up-secret"}, random_state=np.random.default_rng(0))
    model.fit(X, y).save(tmp_path / "model")
    assert not any(b"made-up-secret" in content for content in files(tmp_path).values())
    loaded = load(tmp_path / "model")
    assert loaded.reducer.storage_options is loaded.reducer.random_state is None
    np.testing.assert_array_equal(output(loaded, X), output(model, X))


class CenteredRows(CustomDecomposition):
    def core_shape(self, sample_shape):
        return sample_shape[1], 1

    def fit(self, samples, random):
        self.learned = {"mean": samples.mean(axis=0)}

    def terms(self, samples):
        return samples - self.learned["mean"], np.ones((*samples.shape[:2], 1))

    def features(self, mode, vectors):
        return vectors


def test_a_loaded_part_merges_though_its_decomposition_keeps_a_dict_of_arrays(tmp_path):
    X, y = samples("classifier")
    whole = NTSDRClassifier(decomposition=CenteredRows()).fit(X, y)
    whole.blank().partial_fit(X[:25], y[:25]).save(tmp_path / "part")
    merged = load(tmp_path / "part").merge(whole.blank().partial_fit(X[25:], y[25:]))
    np.testing.assert_allclose(merged.predict_proba(X), whole.predict_proba(X), atol=1e-9)


def test_a_subclass_is_saved_as_the_class_it_extends(tmp_path):
    class Preset(TuckerNTSDR):
        def __init__(self, size=2):
            super().__init__(size, tuning=None, core_shape=4, n_landmarks=8)
            self.size = size

    X, y = samples("tucker")
    model = clone(Preset(3)).fit(X, y)
    model.save(tmp_path / "model")
    assert type(load(tmp_path / "model")) is TuckerNTSDR
    np.testing.assert_array_equal(load(tmp_path / "model").transform(X), model.transform(X))


def test_a_model_needs_neither_its_training_store_nor_its_first_path(tmp_path):
    X, y = samples("classifier")
    small("classifier").fit(write_samples(tmp_path / "samples", X, y)).save(tmp_path / "é [1]" / "model")
    shutil.rmtree(tmp_path / "samples")
    zipped = shutil.make_archive(tmp_path / "model", "zip", tmp_path / "é [1]" / "model")
    loaded = load((tmp_path / "é [1]" / "model").rename(tmp_path / "moved"))
    loaded.save(tmp_path / "moved", overwrite=True)
    for model in (loaded, load(tmp_path / "moved"), load(zipped)):
        np.testing.assert_array_equal(output(model, X), output(fitted("classifier"), X))
