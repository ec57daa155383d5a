import tracemalloc

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.metrics import roc_auc_score

from ntsdr_scale import CPNTSDR, NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, TuckerNTSDR, write_samples
from tests.rhythms import RATE, background, literal_features, rhythms

TWO = {"bands": [(8, 13), (13, 30)], "sampling_rate": RATE}


def reducer(form=StretchedNTSDR, *sizes, **settings):
    return form(*sizes, decomposition="bands", random_state=0, **settings)


def held_out_auc(model, X, y):
    half = len(X) // 2
    return roc_auc_score(y[half:], model.fit(X[:half], y[:half]).decision_function(X[half:]))


def test_the_predictor_is_ridge_regression_on_the_literal_features():
    X, y, _ = rhythms(41, 12)
    features = literal_features(X, TWO["bands"]).reshape(len(X), -1)
    penalty = 0.01 * np.linalg.norm(features - features.mean(axis=0), 2) ** 2
    expected = Ridge(penalty).fit(features, y).predict(features)
    found = reducer(eta=0.01, **TWO).fit_transform(X, y)[:, 0]
    assert abs(np.corrcoef(found, expected)[0, 1]) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("frequencies", [(12, 13), (10.2, 10.9), (40, 42)], ids=str)
@pytest.mark.parametrize("rate", ["auto", RATE])
def test_the_search_finds_a_steady_state_response_that_one_band_misses(frequencies, rate):
    X, y, _ = rhythms(200, 4, 256, frequencies, amplitudes=(0.4, 0.4))
    assert held_out_auc(NTSDRClassifier(reducer(sampling_rate=rate)), X, y) > 0.95
    assert held_out_auc(NTSDRClassifier(reducer(bands="all")), X, y) < 0.7


def test_params_give_the_searched_model_again():
    X, y, _ = rhythms(100, 4, 200, (12, 13), amplitudes=(0.4, 0.4))
    model = reducer(sampling_rate=173.61).fit(X, y)
    assert len(model.candidates_) > 3
    again = StretchedNTSDR(**model.params_, random_state=0).fit(X, y)
    np.testing.assert_allclose(again.transform(X), model.transform(X), atol=1e-9)


def test_a_store_gives_its_sampling_rate(tmp_path):
    X, y, _ = rhythms(40)
    times = {"name": "time", "values": np.arange(128) / RATE - 0.2, "unit": "s"}
    write_samples(tmp_path / "epochs.zarr", X, y, modes=["channel", times])
    model = reducer(bands=TWO["bands"]).fit(tmp_path / "epochs.zarr")
    assert model.params_["sampling_rate"] == RATE
    np.testing.assert_allclose(model.transform(X), reducer(**TWO).fit(X, y).transform(X), atol=1e-9)


def test_exact_mode_and_float32_give_the_same_predictors():
    X, y, _ = rhythms(60)
    expected = reducer(**TWO).fit_transform(X, y)
    np.testing.assert_allclose(reducer(exact=True, **TWO).fit_transform(X, y), expected, atol=1e-9)
    np.testing.assert_allclose(reducer(dtype="float32", **TWO).fit_transform(X * 1e-13, y), expected, atol=1e-3)


def test_the_band_function_of_a_cp_term_picks_the_band_with_the_rhythm():
    X, y, _ = rhythms(frequencies=(20, 20))
    model = reducer(CPNTSDR, 1, **TWO).fit(X, y)
    alpha, beta = np.abs(model.mode_functions(1, np.eye(2))[:, 0])
    assert beta > 3 * alpha


def test_a_regressor_reads_the_amplitude_of_a_rhythm():
    rng = np.random.default_rng(0)
    amplitudes = rng.uniform(0.5, 3, 200)
    sines = amplitudes[:, None] * np.sin(2 * np.pi * (10 * np.arange(128) / RATE + rng.random((200, 1))))
    X = background(rng, 200, 4, 128) + sines[:, None]
    assert NTSDRRegressor(reducer()).fit(X[:100], amplitudes[:100]).score(X[100:], amplitudes[100:]) > 0.9


def test_tucker_gets_the_bands_that_it_needs_on_many_channels():
    X, y, _ = rhythms(80, 34)
    model = NTSDRClassifier(reducer(TuckerNTSDR, (2, 2), tuning=None))
    assert held_out_auc(model, X, y) > 0.95
    assert model.transform(X).shape == (80, 4)


def test_256_channels_with_fewer_times_fit_in_bounded_memory():
    X, y, _ = rhythms(60, 256, 64)
    tracemalloc.start()
    try:
        score = held_out_auc(NTSDRClassifier(reducer()), X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert score > 0.95 and peak < 250e6


def test_flat_channels_silent_samples_and_an_artefact_leave_a_good_model():
    X, y, _ = rhythms()
    X -= X.mean(axis=1, keepdims=True)
    X[:, 0], X[5], X[8, 2, 30] = 7, 0, 1e6
    assert held_out_auc(NTSDRClassifier(reducer()), X, y) > 0.95


def test_auto_takes_bands_for_a_rhythm_and_for_a_steady_state_response():
    for X, y, _ in (rhythms(), rhythms(200, 4, 256, (12, 13), amplitudes=(0.4, 0.4))):
        model = NTSDRClassifier(random_state=0)
        assert held_out_auc(model, X, y) > 0.95
        assert model.params_["decomposition"] == "bands"


def test_auto_leaves_a_weak_evoked_response_with_the_svd():
    X, y = background(np.random.default_rng(0), 1200, 2, 32), np.arange(1200) % 2
    X += 0.25 * (y[:, None, None] - 0.5) * np.exp(-(((np.arange(32) - 16) / 3) ** 2))
    model = NTSDRClassifier(StretchedNTSDR(decomposition="auto", tuning=None), random_state=0).fit(X, y)
    assert model.params_["decomposition"] == "svd"
    assert model.candidates_["score"].min() > 0.9, "the choice has to be in doubt"
