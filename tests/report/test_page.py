"""Whole pages, on synthetic samples. Figures are slow to draw, so each page serves several checks."""

import base64
import csv
import re
from xml.etree import ElementTree

import numpy as np
import pytest

from ntsdr_scale import CPNTSDR, NTSDRClassifier, NTSDRRegressor, StretchedNTSDR, TuckerNTSDR, write_samples
from ntsdr_scale.analysis import write_report
from ntsdr_scale.solvers.refined.solver import RefinedSolver
from ntsdr_scale.solvers.table import SOLVERS

PLAIN = {"tuning": None, "random_state": 0}
SMALL = {"n_landmarks": 8, "rank": 2, "core_shape": 4, **PLAIN}
EEG = [{"name": "channel", "labels": ["C3", "Cz", "C4", "Pz"]}, {"name": "time", "values": np.arange(32), "unit": "ms"}]


@pytest.fixture
def no_layout(monkeypatch):
    """Skip matplotlib's layout of each figure, which takes much of a page's time and changes none of its text."""
    monkeypatch.setattr("matplotlib.layout_engine.ConstrainedLayoutEngine.execute", lambda *_: None)


def noise(*shape, n=120):
    return np.random.default_rng(0).normal(size=(n, *shape))


def words(path):
    """Return the page, and all the text in it and in its plots."""
    text = path.read_text(encoding="utf-8")
    plots = [ElementTree.fromstring(base64.b64decode(each)) for each in re.findall(r'svg\+xml;base64,([^"]+)"', text)]
    return text, re.sub("<[^>]*>", "", text) + "".join("".join(plot.itertext()) for plot in plots)


def test_users_text_stays_text_in_the_page_and_in_the_table(tmp_path):
    labels, X = np.array(["<script>x</script>", "=日本 & $\\a$\x01", "new"]), noise(4, 3, n=200)
    ids, codes = [f'@"><b>{row}' for row in range(200)], np.arange(200) % 3
    about = {"ids": ids, "groups": labels[codes], "modes": ["<img src=x>", "b"]}
    store = write_samples(tmp_path / "a&lt;b.zarr", X, labels[codes], **about)
    model = NTSDRClassifier(StretchedNTSDR(**SMALL)).fit(X[:99], labels[np.arange(99) % 2])
    result = write_report(model, store, tmp_path / "r.html", wrong_labels=tmp_path / "w.csv", comparison=True)
    text, shown = words(tmp_path / "r.html")
    assert "<script" not in text and '"><b>1' not in text and "&lt;script&gt;" in text and "a&amp;lt;b.zarr" in text
    assert text.count("<img") == text.count('src="data:') and "://" not in text
    assert "<script>x</script>" in shown and "a label new to the model" in shown and "score of exact mode" in shown
    assert result["scores"]["accuracy"] == model.score(store)
    with open(tmp_path / "w.csv", encoding="utf-8", newline="") as file:
        table = list(csv.DictReader(file))
    wrong = np.flatnonzero((model.predict(X) != labels[codes]) & (codes < 2))
    wrong = wrong[np.argsort(-np.abs(model.decision_function(X)[wrong]))]
    assert [row["id"] for row in table] == ["'" + ids[row] for row in wrong]
    assert {row["label"] for row in table} == {labels[0], "'" + labels[1]}


def test_the_training_store_is_recognised_and_the_held_out_score_leads(tmp_path):
    store = write_samples(tmp_path / "s.zarr", noise(4, 32), np.arange(120) % 2, modes=EEG)
    model = NTSDRClassifier(StretchedNTSDR(decomposition="bands", bands=[(30, 200), (200, 400)], **PLAIN)).fit(store)
    scores = {"scores": {"auc": 0.4871}, "intervals": {"auc": [0.4, None]}, "chance": {"auc": 0.5}}
    model = model.with_held_out(scores | {"better_than_chance": False, "verdict": "No better.", "note": "A fifth."})
    result = write_report(model, store, tmp_path / "r.html")
    _, shown = words(tmp_path / "r.html")
    assert result["fitted_on_these"] and result["held_out"] == model.held_out_
    order = ["No better.", "0.487", "not held out", f"{result['scores']['auc']:.3f}", "may well be noise"]
    assert sorted(order, key=shown.index) == order
    assert "Patterns on the scalp" in shown and "30-200 Hz" in shown
    assert "Spectrum" not in shown and "Exact against approximate" not in shown


@pytest.mark.parametrize(
    ("estimator", "shape", "response", "labelled", "expected"),
    [
        (
            NTSDRRegressor(CPNTSDR(2, decomposition="windows", n_landmarks=4, **PLAIN)),
            (2, 24),
            0,
            True,
            "largest errors",
        ),
        (NTSDRClassifier(StretchedNTSDR(**SMALL)), (5, 5, 5), 30, True, "most frequent confusions"),
        (NTSDRClassifier(TuckerNTSDR(2, decomposition="cubes", n_landmarks=4, **PLAIN)), (6, 7, 8), 2, True, "cubes"),
        (NTSDRClassifier(StretchedNTSDR(**SMALL)), (6,), 2, False, "have no labels"),
        (TuckerNTSDR(2, decomposition="patches", n_landmarks=4, grid=2, **PLAIN), (8, 9), 3, True, "does not predict"),
    ],
)
def test_every_model_and_store_gets_a_page(tmp_path, no_layout, estimator, shape, response, labelled, expected):
    X = noise(*shape)
    y = np.arange(120) % response if response else X[:, 0, 0]
    store = write_samples(tmp_path / "s.zarr", X, y if labelled else None)
    write_report(estimator.fit(X, y), store, tmp_path / "r.html")
    text, shown = words(tmp_path / "r.html")
    assert expected in shown and "<figure>" in text


def test_a_table_of_wrong_labels_needs_labels_and_nothing_is_written(tmp_path):
    model = NTSDRClassifier(StretchedNTSDR(**SMALL)).fit(noise(4, 3), np.arange(120) % 2)
    with pytest.raises(ValueError, match="only with labelled samples"):
        write_report(model, noise(4, 3), tmp_path / "r.html", wrong_labels=tmp_path / "w.csv")
    assert not list(tmp_path.iterdir())


def test_a_class_that_is_never_recognized_keeps_the_verdict_from_green(tmp_path, no_layout):
    y = np.where(np.arange(240) % 20 == 0, 2, np.arange(240) % 2)
    X = noise(4, 3, n=240) + 2 * (y == 1)[:, None, None]
    model = NTSDRClassifier(StretchedNTSDR(**SMALL), class_weight={2: 1e-3}).fit(X[:120], y[:120])
    write_report(model, write_samples(tmp_path / "s.zarr", X[120:], y[120:]), tmp_path / "r.html")
    text, shown = words(tmp_path / "r.html")
    assert "is better than chance" in shown and "never recognizes “2”" in shown and "notice good" not in text
    assert "not held out" not in shown  # though there are as many samples as it was fitted on
    assert "Precision and recall" in shown and "table of all 3 classes" in shown
    assert "Number of components kept from each sample." in shown  # the docstring of SVD


def test_a_third_solver_and_a_decomposition_without_evidence_are_reported(tmp_path, no_layout, monkeypatch):
    class ThirdSolver(RefinedSolver):
        name = "third"

    def no_evidence(*_):
        raise NotImplementedError

    SOLVERS.append(ThirdSolver)
    try:
        X, y = noise(4, 3), np.arange(120) % 2
        model = StretchedNTSDR(solver="third", **SMALL).fit(X, y)
        monkeypatch.setattr(type(model.feature_map_), "evidence", no_evidence)
        write_report(model, X[::-1], tmp_path / "r.html")
    finally:
        SOLVERS.remove(ThirdSolver)
    text, shown = words(tmp_path / "r.html")
    assert "<td>third</td>" in text and "does not say which parts" in shown and "<figure>" in text
