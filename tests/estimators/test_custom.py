"""Decompositions that are written outside the package. The samples are scikit-learn's digits."""

import pickle
import subprocess
import sys
from dataclasses import dataclass

import dask.array as da
import numpy as np
import pytest
from sklearn.datasets import load_digits

from ntsdr_scale import NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, TuckerNTSDR, evaluate, load, write_samples
from ntsdr_scale.analysis import write_report
from ntsdr_scale.decompositions import SVD, CustomDecomposition
from ntsdr_scale.features.protocol import Builder, Cores, Cost, Decomposition, FeatureMap, Mode, PilotCost
from ntsdr_scale.features.table import DECOMPOSITIONS
from ntsdr_scale.parameters import POSITIVE
from ntsdr_scale.stored import Stored
from tests.estimators.cases import REDUCERS, assert_same

DIGITS = load_digits()
X, Y = DIGITS.images[:600:2], DIGITS.target[:600:2]
NEW, TRUTH = DIGITS.images[1:600:2], DIGITS.target[1:600:2]


class SoftColumns(CustomDecomposition):
    description = "each column of an image, and where it stands"
    term_axes = (1,)
    search_space = {"rho": (0.3, 3.0)}

    def __init__(self, rho=1.0):
        self.rho = rho

    def core_shape(self, sample_shape):
        return sample_shape

    def fit(self, samples, random):
        self.width_ = samples.std() / self.rho

    def terms(self, samples):
        n, _, columns = samples.shape
        return samples.mT, np.tile(np.eye(columns), (n, 1, 1))

    def features(self, mode, vectors):
        return np.tanh(vectors / self.width_) if mode == 0 else vectors


@pytest.fixture(scope="module")
def model():
    return NTSDRClassifier(StretchedNTSDR(decomposition=SoftColumns(), random_state=0)).fit(X, Y)


def test_the_core_is_the_sum_over_the_terms():
    feature_map = StretchedNTSDR(decomposition=SoftColumns(rho=2)).fit(X, Y).feature_map_
    assert_same(feature_map.core(feature_map.terms(NEW)), np.tanh(2 * NEW / X.std()).reshape(len(NEW), -1))


@pytest.mark.parametrize("form", REDUCERS)
def test_it_classifies_in_each_form(form):
    model = NTSDRClassifier(REDUCERS[form](5 if form == "tucker" else 9, decomposition=SoftColumns())).fit(X, Y)
    assert model.score(NEW, TRUTH) > 0.85
    assert_same(model.transform(da.from_array(NEW, chunks=70)).compute(), model.transform(NEW))


def test_it_regresses():
    ink = np.sqrt(X[:, :4].sum(axis=(1, 2)))
    assert NTSDRRegressor(StretchedNTSDR(decomposition=SoftColumns())).fit(X, ink).score(X, ink) > 0.9


def test_the_search_varies_only_what_is_left_at_its_default(model):
    assert sorted(model.candidates_["rho"]) == [0.3, 1, 3]
    assert StretchedNTSDR(decomposition=SoftColumns(2.0)).fit(X, Y).candidates_["rho"].tolist() == [2]


def test_the_users_object_is_never_fitted(model):
    assert vars(model.reducer.decomposition) == {"rho": 1.0}


def test_it_comes_back_from_a_store_a_pickle_and_its_parameters(model, tmp_path):
    model.save(tmp_path / "model")
    again = StretchedNTSDR(**model.params_, random_state=0).fit(X, Y)
    for other in (load(tmp_path / "model"), pickle.loads(pickle.dumps(model)), again):
        assert_same(other.transform(NEW), model.transform(NEW), 1e-6)
    assert load(tmp_path / "model").reducer.decomposition == SoftColumns()
    model.merge(load(tmp_path / "model"))


def test_loading_without_the_class_says_what_to_import(model, tmp_path):
    model.save(tmp_path / "model")
    code = "import sys; from ntsdr_scale.storage.format import read_estimator; read_estimator(sys.argv[1])"
    run = subprocess.run([sys.executable, "-c", code, tmp_path / "model"], capture_output=True, text=True)
    assert "ImportError: This model uses the custom decomposition 'softcolumns'" in run.stderr


def test_its_evidence_sums_to_the_predictors(model):
    evidence, predictors = model.explain(NEW[:9]), model.transform(NEW[:9])
    assert evidence.shape == (9, 9, 8)
    assert_same(evidence.sum(axis=2) - evidence[0].sum(axis=1), predictors - predictors[0], 1e-6)


def test_it_is_evaluated_and_reported(model, tmp_path):
    assert evaluate(model, X, Y, folds=3).scores.loc["accuracy", "value"] > 0.85
    write_report(model, write_samples(tmp_path / "test", NEW, TRUTH), tmp_path / "report.html")
    assert SoftColumns.description in " ".join((tmp_path / "report.html").read_text().split())


def test_it_can_be_joined():
    model = NTSDRClassifier(StretchedNTSDR(decomposition=[SoftColumns(), SVD(core_shape=4)], tuning=None)).fit(X, Y)
    assert list(model.feature_map_.parts) == ["softcolumns", "svd"] and model.score(NEW, TRUTH) > 0.85


def test_a_missing_method_is_named():
    class Unfinished(CustomDecomposition):
        core_shape, terms = SoftColumns.core_shape, SoftColumns.terms

    with pytest.raises(TypeError, match="Unfinished.*features"):
        Unfinished()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"core_shape": lambda self, shape: (7, 8)}, r"Wrong.features returned shape \(\d+, 8\) for mode 0"),
        ({"core_shape": lambda self, shape: 64}, "Wrong.core_shape returned 64"),
        ({"terms": lambda self, samples: (samples,)}, "Wrong.terms returned the shapes"),
        ({"term_axes": (0, 1)}, "returned 8 terms, but term_axes"),
        ({"features": lambda self, mode, vectors: vectors * np.nan}, "NaN or infinity"),
    ],
)
def test_a_wrong_result_of_a_method_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        StretchedNTSDR(decomposition=type("Wrong", (SoftColumns,), changes)()).fit(X, Y)


# The example of release 0.2.0, which implements the protocol itself.


@dataclass(frozen=True)
class ColumnSettings:
    rho: float

    def params(self):
        return {"rho": self.rho}

    def cost(self, shape):
        size = shape[0] * shape[1]
        return Cost(
            shape, size, decomposing_work=60 * size, core_work=0, term_values=size, remedy="Use smaller samples"
        )


@dataclass(frozen=True, eq=False)
class ColumnMap(FeatureMap):
    sample_shape: tuple
    dtype: str
    scale: float
    evidence_axes = ("column",)

    @property
    def modes(self):
        return Mode(None, self.sample_shape[:1], axis=0), Mode("place", self.sample_shape[1:], axis=1)

    @property
    def block_shapes(self):
        return [self.sample_shape]

    def terms(self, samples):
        return Cores(np.tanh(samples / self.scale).astype(self.dtype).reshape(len(samples), -1))

    def core(self, terms):
        return terms.values

    def evidence(self, samples, weights):
        return np.einsum("npq,pqk->nkq", np.tanh(samples / self.scale), weights.reshape(*self.sample_shape, -1))

    def mode_vectors(self, samples):
        n, columns = len(samples), self.sample_shape[1]
        return [samples.mT, np.tile(np.eye(columns), (n, 1, 1))], np.ones((n, columns))

    def mode_features(self, mode, vectors):
        return np.tanh(vectors / self.scale) if mode == 0 else vectors


@dataclass
class ColumnBuilder(Builder):
    samples: np.ndarray
    dtype: str
    rho: float | None

    @property
    def defaults(self):
        return ColumnSettings(self.rho or 1.0)

    def stages(self):
        return [] if self.rho else [lambda best: [[ColumnSettings(best.rho * by)] for by in (0.3, 3)]]

    def shared_work(self, settings):
        return {settings: 60 * self.samples.size}

    def build(self, settings):
        feature_map = ColumnMap(self.samples.shape[1:], self.dtype, float(self.samples.std()) / settings.rho)
        return feature_map, feature_map.terms(self.samples)


class Columns(Decomposition):
    name = "columns"
    parameters = ("rho",)
    stored = (
        Stored("column_settings", ColumnSettings, "rho"),
        Stored("column_map", ColumnMap, "sample_shape dtype scale"),
    )

    def __init__(self, request):
        self.size, self.rho = np.prod(request.sample_shape), request.parameters.one("rho", POSITIVE)

    @classmethod
    def suits(cls, request):
        return len(request.sample_shape) == 2

    def given(self):
        return {"rho": self.rho}

    def defaults(self):
        return ColumnSettings(self.rho or 1.0)

    def pilot_cost(self, rows, dtype):
        return PilotCost(60 * rows * self.size, 16 * rows * self.size, "Use smaller samples", searching_bytes=0)

    def builder(self, samples, dtype, seed):
        return ColumnBuilder(samples, dtype, self.rho)


@pytest.fixture
def columns_in_table():
    DECOMPOSITIONS.append(Columns)
    yield
    DECOMPOSITIONS.remove(Columns)


def test_the_released_example_runs_and_is_reported(columns_in_table, tmp_path):
    images, labels = DIGITS.images, DIGITS.target
    NTSDRClassifier(TuckerNTSDR((5, 5), decomposition="columns")).fit(images[::2], labels[::2]).save(tmp_path / "model")
    model = load(tmp_path / "model")
    assert model.score(images[1::2], labels[1::2]) > 0.85 and len(model.candidates_) == 3
    assert model.explain(images[:2]).shape == (2, 25, 8)
    write_report(model, write_samples(tmp_path / "test", NEW, TRUTH), tmp_path / "report.html")
    assert "columns" in (tmp_path / "report.html").read_text()


def test_a_missing_method_of_the_protocol_is_named(columns_in_table, monkeypatch):
    monkeypatch.delattr(ColumnMap, "core")
    with pytest.raises(NotImplementedError, match="ColumnMap has no method 'core'"):
        StretchedNTSDR(decomposition="columns").fit(X, Y)
