from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import zarr

from ntsdr_scale import CPNTSDR, NTSDRClassifier, StretchedNTSDR, TuckerNTSDR, write_samples
from ntsdr_scale import analysis as plots
from ntsdr_scale.analysis import plot_comparison, plot_mode, plot_predictors, plot_spectrum, plot_tuning
from ntsdr_scale.report.drawing import new_axes
from ntsdr_scale.report.evidence import mode_patterns
from ntsdr_scale.sources.base import Source
from ntsdr_scale.sources.collection import open_store, spread_rows

SMALL = {"n_landmarks": 8, "rank": 2, "random_state": 0}


def samples(*shape, n=60):
    return np.random.default_rng(0).normal(size=(n, *shape))


def drawn(plot, *arguments, **options):
    ax = plot(*arguments, ax=new_axes(4, 3), **options)
    ax.figure.set_layout_engine("none")
    ax.figure.draw_without_rendering()
    return ax


@pytest.mark.parametrize(
    ("model", "shape", "classes"),
    [
        (TuckerNTSDR(2, core_shape=3, **SMALL), (5, 4), 3),
        (CPNTSDR(1, tuning=None, core_shape=2, **SMALL), (4, 3, 3), None),
        (StretchedNTSDR(tuning=None, **SMALL), (6,), 2),
        (StretchedNTSDR(2, solver="paper", exact=True, **SMALL), (5, 4), None),
        (CPNTSDR(2, solver="paper", tuning="gcv", sign="symmetric", project=3, **SMALL), (5, 4), 30),
    ],
)
@pytest.mark.filterwarnings("ignore:GCV chose")
def test_every_kind_of_model_is_drawn(model, shape, classes):
    X = samples(*shape)
    y = np.arange(60) % classes if classes else X.reshape(60, -1)[:, 0]
    model.fit(X, y)
    ax = drawn(plot_predictors, model, X, y)
    if ax.collections:
        leading = model.cross_transform(X, y)[:, model.spectrum_.argmax()]
        np.testing.assert_allclose(np.sort(ax.collections[0].get_offsets()[:, 0]), np.sort(leading))
    else:
        assert len(ax.patches) == classes
    heights = [bar.get_height() for bar in drawn(plot_spectrum, model).patches]
    np.testing.assert_allclose(heights, 100 * np.sort(model.spectrum_)[::-1])
    for mode, length in enumerate(shape):
        cells = drawn(plot_mode, model, X, mode).collections[0].get_array()
        assert cells.shape[1] == length and 0 < np.abs(cells).max() <= 1 + 1e-9
    chosen = [line for line in drawn(plot_tuning, model).lines if line.get_label() == "chosen"]
    assert [len(line.get_xdata()) for line in chosen] == [1]


@pytest.mark.parametrize("options", [{}, {"whiten": True}, {"project": (5, 4)}, {"solver": "paper"}])
def test_the_patterns_point_at_the_planted_entry(options):
    X, y = samples(8, 6, n=300), np.arange(300) % 2
    X[:, 5, 2] += 4 * (2 * y - 1)
    model = TuckerNTSDR(1, kernel="linear", tuning=None, random_state=0, **options).fit(X, y)
    assert [np.abs(mode_patterns(model, X, mode, 1)[0]).argmax() for mode in (0, 1)] == [5, 2]


def test_candidates_are_named_within_their_own_decomposition():
    rows = [("bands", None, "all"), ("bands", None, [(1.0, 4.0), (4.0, 8.0)]), ("svd", 2, None), ("svd", 4, None)]
    tried = pd.DataFrame(rows, columns=["decomposition", "rank", "bands"])
    tried = tried.assign(score=[0.5, 0.4, 0.7, 0.6], standard_error=0.01, chosen=[False, True, False, False])
    ax = drawn(plot_tuning, SimpleNamespace(candidates_=tried, ridge_path_=pd.DataFrame()))
    names = ["bands: defaults", "bands: bands 2 from 1 to 8", "svd: defaults", "svd: rank 4"]
    assert [text.get_text() for text in ax.get_yticklabels()] == names


def test_galleries_hold_the_samples_and_name_the_worst_mistake():
    X, y = samples(6, 5), np.arange(60) % 2
    X[:, 2, 3] += 8 * y
    model = NTSDRClassifier(StretchedNTSDR(tuning=None, **SMALL)).fit(X, y)
    assert len(drawn(plots.plot_typical, model, X, y, n_samples=2).images) == 4
    assert len(drawn(plots.plot_along_predictors, model, X, n_samples=3).images) == 3
    assert "no mistake" in drawn(plots.plot_mistakes, model, X, model.predict(X)).texts[0].get_text()
    surest = model.decision_function(X).argmax()
    y[surest] = 0
    lines = drawn(plots.plot_mistakes, model, X, y).texts[0].get_text().splitlines()
    assert (lines[0], lines[1], lines[-1]) == ("label: 0", "model: 1", str(surest))
    with pytest.raises(ValueError, match="for series"):
        plots.plot_power_spectra(model, X, y, ax=new_axes(4, 3))


def test_names_from_the_store_are_drawn_as_typed(tmp_path):
    labels, channels = ["$\\nope$", "_hidden", "a $5 or $6"], ["$\\x$", "_b", "Cz"]
    modes = [{"name": "$\\bad$", "labels": channels}, {"name": "time", "values": [0.0, 0.1, 0.2, 0.3], "unit": "s"}]
    store = write_samples(tmp_path / "s", samples(3, 4), np.array(labels * 20), modes=modes)
    model = StretchedNTSDR(tuning=None, **SMALL).fit(store)
    assert [text.get_text() for text in drawn(plot_predictors, model, store).get_legend().get_texts()] == labels
    assert [text.get_text() for text in drawn(plot_mode, model, store, 0).get_xticklabels()] == channels
    ax = drawn(plot_mode, model, store, 1)
    assert ax.get_xlabel() == "time (s)" and ax.get_xlim() == pytest.approx((-0.05, 0.35))


def test_the_comparison_shows_counts_of_each_mode_and_the_exact_score():
    columns = {"canonical_correlation": [np.nan, 0.9], "distance_correlation": [0.8, 1], "score": [0.5, 0.6]}
    table = pd.DataFrame({"n_landmarks": [8, (16, 32)], **columns})
    table.attrs["exact"] = {"score": 0.7}
    ax = drawn(plot_comparison, table)
    assert [text.get_text() for text in ax.get_xticklabels()] == ["8", "16x32"]
    assert ax.lines[-1].get_ydata()[0] == 0.7


def test_a_sample_of_a_large_store_is_spread_out_and_reads_few_chunks(tmp_path):
    zarr.create_array(tmp_path / "x", shape=(10**8, 4, 4), chunks=(1000, 4, 4), dtype="u1")
    rows = spread_rows(open_store(tmp_path / "x"), 4000, 2**20, 0)
    assert 3500 < len(rows) <= 4000 and (np.diff(rows) > 0).all()
    assert len(np.unique(rows // 1000)) <= 512 and len(np.unique(rows // 10**6)) == 100


def test_sleep_stages_are_drawn_as_a_hypnogram_with_its_gaps():
    stages = np.array(["Sleep stage W", "Sleep stage R", "Sleep stage 1", "Sleep stage 2"])
    codes = np.arange(60) // 3 % 4
    X = samples(4, 3) + 9 * np.random.default_rng(1).normal(size=(4, 4, 3))[codes]
    model = NTSDRClassifier(StretchedNTSDR(tuning=None, **SMALL)).fit(X[::-1], stages[codes][::-1])
    onsets = 30.0 * (np.arange(60) % 30 + 5 * (np.arange(60) >= 50))
    columns = {"recordings": Source(np.repeat(["a", "b"], 30), "recordings"), "onsets": Source(onsets, "onsets")}
    epochs = replace(model.new_samples(X, stages[codes]), epoch_duration=30.0, **columns)
    ax = drawn(plots.plot_along_recording, model, epochs, recording="b")
    assert [text.get_text() for text in ax.get_yticklabels()] == stages.tolist() and ax.yaxis_inverted()
    for line in ax.lines:
        np.testing.assert_array_equal(line.get_xydata()[::3].T, [onsets[30:] / 60, codes[30:]])
        assert np.flatnonzero(np.isnan(line.get_ydata()[2::3])).tolist() == [19, 29]
    with pytest.raises(ValueError, match="such as 'a'"):
        plots.plot_along_recording(model, epochs, recording="c")
