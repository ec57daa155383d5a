"""A model knows what it was trained on: the size of its values, the names of its axes, and the collection itself."""

import pickle
import warnings

import dask.array as da
import mne
import numpy as np
import pytest
import xarray as xr
import zarr
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_html_repr

from ntsdr_scale import NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, load, write_samples
from ntsdr_scale.exceptions import DataMismatchWarning

CHANNELS = ["Fz", "Cz", "Pz", "C3"]
X = np.random.default_rng(0).uniform(size=(60, 4, 6))
y = (X[:, 0, 0] > 0.5).astype(int)
pytestmark = pytest.mark.filterwarnings("error::ntsdr_scale.exceptions.DataMismatchWarning")


def small():
    return NTSDRClassifier(StretchedNTSDR(core_shape=3, n_landmarks=8, tuning=None, random_state=0))


def epochs(samples=X, names=CHANNELS, rate=100.0, tmin=0.0):
    return mne.EpochsArray(samples, mne.create_info(list(names), rate, "eeg"), tmin=tmin, verbose="error")


def labelled():
    return xr.DataArray(X, dims=("trial", "site", "depth"), coords={"site": list("abcd"), "depth": np.arange(6) / 2})


@pytest.fixture(scope="module")
def model():
    return small().fit(X, y)


@pytest.mark.parametrize(
    ("new", "cause"),
    [(X * 255, "0 to 255"), (X * 1e-6, "microvolts"), (X * 40, "another unit or scale"), (X + 273, "offset")],
)
def test_values_far_from_the_training_range_get_one_warning_with_both_ranges(new, cause, model, tmp_path):
    model.save(tmp_path / "model")
    many = np.tile(new, (80, 1, 1))
    for work in (
        lambda: load(tmp_path / "model").predict(many),
        lambda: model.transform(da.from_array(many, chunks=500)).compute(),
        lambda: model.blank().partial_fit(new, y),
    ):
        with pytest.warns(UserWarning, match=rf"run from \S+ to \S+, far from .* of 0.0\d+ to 0.9\d+.*{cause}") as said:
            work()
        assert [each.category for each in said].count(DataMismatchWarning) == 1


def test_ordinary_values_get_no_warning(model):
    for new in (X * 0.6, X * 1.6, X[:1], np.zeros((3, 4, 6)), np.r_[X, 1e3 * X[:1]]):
        assert np.isfinite(model.transform(new)).all()


def test_an_artefact_in_training_does_not_widen_the_usual_range():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitted = small().fit(np.r_[X[:-1], 1e4 * X[-1:]], y)
    with pytest.warns(UserWarning, match="training range"):
        fitted.predict(X * 255)


def test_epochs_are_matched_by_channel_under_any_spelling():
    fitted, order = small().fit(epochs(), y), [2, 0, 3, 1]
    names = [f"EEG {CHANNELS[at].upper()}-REF" for at in order]
    wider = epochs(np.concatenate([X[:, order], X[:, :1]], axis=1), [*names, "Oz"])
    np.testing.assert_array_equal(fitted.transform(wider), fitted.transform(X))
    with pytest.raises(ValueError, match="lacks the channel 'C3'"):
        fitted.predict(epochs(names=["Fz", "Cz", "Pz", "C4"]))


@pytest.mark.parametrize("change", [{"rate": 200.0}, {"tmin": -0.02}])
def test_another_window_or_rate_is_refused(change):
    with pytest.raises(ValueError, match="fitted on 6 times from 0 to 0.05 s at 100 Hz"):
        small().fit(epochs(), y).predict(epochs(**change))


@pytest.mark.parametrize(
    "rearranged",
    [
        lambda data: data.transpose("trial", "depth", "site"),
        lambda data: data.transpose("depth", "trial", "site"),
        lambda data: data.isel(site=[3, 1, 0, 2], depth=[5, 0, 1, 4, 2, 3]),
        lambda data: data.assign_coords(depth=np.arange(6) + 10).isel(depth=slice(None, None, -1)),
        lambda data: data.isel(site=[1, 0, 2, 3]).transpose("trial", "depth", "site").chunk(trial=7),
    ],
)
def test_a_data_array_is_put_in_the_training_order(rearranged):
    fitted = pickle.loads(pickle.dumps(small().fit(labelled(), y)))
    np.testing.assert_allclose(np.asarray(fitted.transform(rearranged(labelled()))), fitted.transform(X), atol=1e-12)


def test_a_store_of_volumes_is_turned_to_the_training_orientation(tmp_path):
    axes = [{"name": "x", "towards": "R"}, {"name": "y", "towards": "A"}]
    fitted = small().fit(write_samples(tmp_path / "a", X, y, modes=axes))
    turned = write_samples(
        tmp_path / "b", X[:, ::-1].transpose(0, 2, 1), modes=[axes[1], {"name": "x", "towards": "L"}]
    )
    np.testing.assert_array_equal(fitted.predict_proba(turned), fitted.predict_proba(X))


def test_samples_in_memory_stay_in_memory_when_they_are_rearranged():
    assert isinstance(small().fit(labelled(), y).transform(labelled().transpose("trial", "depth", "site")), np.ndarray)


def test_a_store_that_was_filtered_otherwise_is_pointed_out(tmp_path):
    stores = [write_samples(tmp_path / name, X, y) for name in "ab"]
    for store, band in zip(stores, ([8, 30], [1, 40]), strict=True):
        zarr.open_group(store, mode="r+").attrs["reading"] = {"family": "recordings", "bandpass": band}
    with pytest.warns(UserWarning, match=r"bandpass=\[1, 40\].*bandpass=\[8, 30\].*like=") as said:
        small().fit(stores[0]).score(stores[1])
    assert len(said) == 1


def test_the_training_collection_is_recognised(model, tmp_path):
    assert model.was_fitted_on(write_samples(tmp_path / "same", np.r_[X, X[:3]]))
    assert not model.was_fitted_on(X[::-1]) and not model.was_fitted_on(X[:30])


def test_a_held_out_score_is_saved_and_ends_with_the_model_that_earned_it(model, tmp_path):
    model.with_held_out({"accuracy": 0.5}).save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert (model.held_out_, loaded.held_out_) == (None, {"accuracy": 0.5})
    assert loaded.refit(1).held_out_ is None and loaded.partial_fit(X, y).held_out_ is None


@pytest.mark.parametrize("kind", [NTSDRClassifier, NTSDRRegressor])
def test_a_setting_reaches_the_default_reducer_of_that_estimator_alone(kind):
    changed = clone(kind().set_params(reducer__rank=2, reducer__tuning=None, reducer__core_shape=3))
    assert changed.fit(X, y).params_["rank"] == 2 and changed.params_["decomposition"] == "svd"
    assert kind().reducer is None


def test_the_advice_for_several_labels_a_sample_works():
    one_hot = np.eye(2)[y]
    with pytest.raises(ValueError, match=r"y.argmax\(axis=1\).*NTSDRRegressor"):
        small().fit(X, one_hot)
    assert small().fit(X, one_hot.argmax(axis=1)).classes_.tolist() == [0, 1]
    assert NTSDRRegressor(small().reducer).fit(X, one_hot).predict(X).shape == (60, 2)


def test_storage_options_are_never_shown_or_saved():
    secret = small().set_params(reducer__storage_options={"key": "hunter2"})
    shown = [
        repr(secret),
        secret._repr_html_(),
        repr(make_pipeline(secret)),
        estimator_html_repr(make_pipeline(secret)),
    ]
    assert "hunter2" not in "".join(shown) + repr(secret.get_params())
    assert pickle.loads(pickle.dumps(clone(secret))).reducer.storage_options == {"key": "hunter2"}
    assert b"hunter2" not in pickle.dumps(secret.fit(X, y))
    assert secret.reducer.storage_options == {"key": "hunter2"}
