import base64
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from sklearn import metrics

from ntsdr_scale import NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, write_samples
from ntsdr_scale.analysis.evaluation.scoring import tally_for
from ntsdr_scale.sources.collection import as_collection
from ntsdr_scale.workflows.reporting import write_report

X = np.random.default_rng(0).normal(size=(120, 4, 3))


def reducer():
    return StretchedNTSDR(n_landmarks=16, rank=2, core_shape=4, tuning=None, random_state=0)


def tallied(model, y):
    tally = tally_for(model)
    for rows in (slice(0, 7), slice(7, None)):
        tally.add(model, as_collection(X[rows], y[rows]))
    return tally


def test_streamed_class_scores_equal_scikit_learns():
    y = np.where(X[:, 0, 0] > 0.5, "yes", "no")
    model = NTSDRClassifier(reducer()).fit(X[:60], y[:60])
    tally, predicted = tallied(model, y), model.predict(X)
    expected = {
        "accuracy": metrics.accuracy_score(y, predicted),
        "balanced_accuracy": metrics.balanced_accuracy_score(y, predicted),
        "auc": metrics.roc_auc_score(y, model.decision_function(X)),
    }
    assert tally.scores() == pytest.approx(expected, abs=1e-3)
    np.testing.assert_array_equal(tally.confusion[:-1], metrics.confusion_matrix(y, predicted))


def test_streamed_regression_scores_equal_scikit_learns_despite_an_offset():
    y = X[:, 0, :2] + 1e8
    model = NTSDRRegressor(reducer()).fit(X[:60], y[:60])
    functions = metrics.r2_score, metrics.root_mean_squared_error, metrics.mean_absolute_error
    assert list(tallied(model, y).scores().values()) == pytest.approx([each(y, model.predict(X)) for each in functions])


def test_the_page_is_self_contained_and_users_text_stays_text(tmp_path):
    labels = np.array(["<script>x</script>", "日本 & $\\a$\x01", "new"])
    store = write_samples(tmp_path / "a&lt;b.zarr", X, labels[np.arange(120) % 3], modes=["<img src=x>", "b"])
    model = NTSDRClassifier(reducer()).fit(store, labels[np.arange(120) % 2])
    result = write_report(model, store, tmp_path / "r.html")
    text = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "<script" not in text and "&lt;script&gt;" in text and "a&amp;lt;b.zarr" in text
    assert "a label new to the model" in text and result["scores"]["accuracy"] == model.score(store)
    pictures = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', text)
    assert len(pictures) == text.count("<img") == 6 and "://" not in text
    words = "".join("".join(ElementTree.fromstring(base64.b64decode(each)).itertext()) for each in pictures)
    assert "<script>x</script>" in words and "score of exact mode" in words


@pytest.mark.parametrize(
    ("estimator", "y", "labelled", "words"),
    [
        (NTSDRRegressor(reducer()), X[:, 0, 0], True, "Residuals"),
        (NTSDRClassifier(reducer()), np.arange(120) % 30, True, "most frequent confusions"),
        (NTSDRClassifier(reducer()), np.arange(120) % 2, False, "have no labels"),
        (reducer(), np.arange(120) % 3, True, "does not predict"),
    ],
)
def test_every_model_and_store_gets_a_page(tmp_path, estimator, y, labelled, words):
    store = write_samples(tmp_path / "s.zarr", X, y if labelled else None)
    write_report(estimator.fit(X, y), store, tmp_path / "r.html", comparison=not labelled)
    assert words in (tmp_path / "r.html").read_text(encoding="utf-8")
