"""All data here is synthetic."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import t as student
from sklearn.base import clone

from ntsdr_scale import StretchedNTSDR, evaluate
from ntsdr_scale.engine.splits import Splitter, Targets, Timeline, duplicate_sets
from ntsdr_scale.exceptions import EvaluationWarning
from ntsdr_scale.sources.base import Source
from ntsdr_scale.sources.collection import as_collection

MEMORIZER = StretchedNTSDR(n_landmarks=24, rank=3, core_shape=10, tuning=None, random_state=0)
RANDOM = np.random.default_rng(0)
NOISE, LABELS = RANDOM.normal(size=(60, 6, 6)), RANDOM.permutation(60) % 2


def accuracy(result):
    return result.scores.at["accuracy", "value"]


def splitter(y, groups=None, **dependence):
    return Splitter(Targets.read(as_collection(np.zeros((len(y), 1)), y, groups), True), **dependence)


def epochs(X, y, onsets, duration, recordings=None, groups=None):
    recordings = None if recordings is None else Source(recordings, "recordings")
    return replace(
        as_collection(X, y, groups), onsets=Source(onsets, "onsets"), recordings=recordings, epoch_duration=duration
    )


@pytest.mark.parametrize("jitter", [0, 0.003], ids=["exact", "near"])
@pytest.mark.parametrize("pilot_rows", [4096, 100], ids=["in the pilot", "by a pass"])
def test_copies_share_a_fold_unless_that_is_switched_off(jitter, pilot_rows, monkeypatch):
    monkeypatch.setattr("ntsdr_scale.tuning.pilot.PILOT_ROWS", pilot_rows)
    originals = np.random.default_rng(1).permutation(180) % 60
    X, y = NOISE[originals] + jitter * RANDOM.normal(size=(180, 6, 6)), LABELS[originals]
    result = evaluate(MEMORIZER, X, y, folds=3, permutations=0)
    assert (result.predictions.groupby(originals)["fold"].nunique() == 1).all() and accuracy(result) < 0.7
    assert result.n_duplicates == 120 and "120 samples are copies" in repr(result)
    if jitter:
        return
    naive = evaluate(MEMORIZER, X, y, folds=3, permutations=0, prevent_leaks=False)
    assert naive.predictions.groupby(originals)["fold"].nunique().mean() > 1.5 and naive.n_duplicates is None
    assert np.ptp(result.scores.loc["auc", ["low", "high"]]) > 0.22  # as for 60 samples, and not for 180


def test_near_copies_are_found_among_many_more_samples_than_are_compared_at_once(monkeypatch):
    monkeypatch.setattr("ntsdr_scale.engine.splits.LEAF_ROWS", 256)
    random = np.random.default_rng(0)
    originals = np.append(np.arange(6000), np.arange(500))
    sketches = (random.normal(size=(6000, 16))[originals] + 0.02 * random.normal(size=(6500, 16))).astype(np.float16)
    sets = duplicate_sets(np.arange(6500), sketches, originals % 3, True)
    assert np.mean(sets[:500] == sets[6000:]) > 0.99 and len(np.unique(sets[:6000])) == 6000


@pytest.mark.parametrize("kind", ["tight classes", "subjects with offsets", "a blank class"])
def test_structure_is_not_taken_for_copies(kind):
    random, clusters = np.random.default_rng(0), np.arange(400) // 20
    sketches, digests = random.normal(size=(20, 16))[clusters] + 0.01 * random.normal(size=(400, 16)), np.arange(400)
    y = np.arange(400) % 2 if kind == "subjects with offsets" else clusters
    if kind == "a blank class":
        sketches, digests = random.normal(size=(400, 16)) * (clusters > 0)[:, None], digests * (clusters > 0)
    assert duplicate_sets(digests, sketches, y, True) is None


def test_groups_with_a_common_copy_share_a_fold():
    groups, duplicates = np.arange(200) // 10, np.append(np.arange(199), 3)
    for seed in range(5):
        split = splitter(np.arange(200) % 2, groups, duplicates=duplicates).split(5, seed)
        assert split.folds[3] == split.folds[199] and not split.purged and "share a fold" in split.notes[1]


def test_a_copy_in_every_group_is_left_out_of_training():
    groups, X = np.arange(60) // 10, NOISE.copy()
    X[::10] = X[0]
    options = {"groups": groups, "folds": 3, "permutations": 3}
    result = evaluate(MEMORIZER, X, LABELS, **options)
    assert result.n_folds == 3 and "6 samples are copies of a fold's test samples" in result.notes[1]
    flipped = evaluate(MEMORIZER, X, np.where(np.arange(60) % 10, LABELS, 1 - LABELS), **options)
    np.testing.assert_allclose(flipped.predictions["probability_1"], result.predictions["probability_1"], atol=1e-8)


def test_own_folds_that_leak_are_kept_with_a_warning():
    folds = np.arange(120) // 60
    with pytest.warns(EvaluationWarning, match="120 samples are copies of samples of another fold"):
        result = evaluate(MEMORIZER, np.vstack([NOISE, NOISE]), np.tile(LABELS, 2), folds=folds, permutations=0)
    assert (result.predictions["fold"] == folds).all()
    with pytest.warns(EvaluationWarning, match="120 samples are copies of samples of another fold"):
        clone(MEMORIZER).fit(NOISE, LABELS).cross_transform(np.vstack([NOISE, NOISE]), np.tile(LABELS, 2), folds=folds)


def test_own_folds_do_not_make_neighbouring_epochs_independent():
    """Each of 2 recordings has 10 stretches of 6 similar epochs, which are all predicted right or all wrong."""
    stretches, recordings = np.arange(120) // 6, np.arange(120) // 60
    X = NOISE[stretches] + 0.3 * np.random.default_rng(1).normal(size=(120, 6, 6))
    data = epochs(X, stretches % 2, np.arange(120.0) % 60, 1.0, recordings)
    result = evaluate(MEMORIZER, data, folds="recordings", permutations=0)
    right = (result.predictions["truth"] == result.predictions["prediction"]).groupby(stretches).mean()
    width = np.ptp(result.scores.loc["accuracy", ["low", "high"]])
    assert width == pytest.approx(2 * student.ppf(0.975, 19) * right.sem(), rel=0.15)


@pytest.mark.parametrize("groups", [None, np.zeros(240, int)], ids=["no groups", "one group"])
def test_overlapping_epochs_of_noise_score_at_chance(groups):
    random = np.random.default_rng(0)
    X = np.lib.stride_tricks.sliding_window_view(random.normal(size=(12, 2200)), 256, axis=1)[:, :1920:8].swapaxes(0, 1)
    data = epochs(X, (random.permutation(12) % 2).repeat(20), np.arange(240) / 8, 4.0, groups=groups)
    model = StretchedNTSDR(decomposition="bands", bands="all", tuning=None)
    result = evaluate(model, data, permutations=19)
    assert accuracy(result) < 0.7 and not result.summary()["better_than_chance"] and "blocks of time" in repr(result)
    assert np.count_nonzero(np.diff(result.predictions["fold"])) == 4
    naive = evaluate(model, data, groups=False, permutations=0, prevent_leaks=False)
    assert accuracy(naive) > 0.85 and "far too high" in repr(naive)


@pytest.mark.parametrize("n_recordings", [1, 3, 40])
def test_no_fold_trains_on_an_epoch_that_overlaps_its_own(n_recordings):
    random = np.random.default_rng(0)
    onsets, recordings = random.uniform(0, 300 / n_recordings, 400), random.integers(n_recordings, size=400)
    timeline = Timeline.read(epochs(np.zeros((400, 1)), None, onsets, 2.0, recordings))
    split = splitter(np.arange(400) % 2, timeline=timeline).split(5, 0)
    overlaps = (np.abs(onsets - onsets[:, None]) < 1.96) & (recordings == recordings[:, None])
    for fold in range(5):
        leaking = np.flatnonzero(overlaps[split.folds == fold].any(axis=0) & (split.folds != fold))
        np.testing.assert_array_equal(split.purged.get(fold, []), leaking)
        assert len(leaking) < 40 and 50 < np.sum(split.folds == fold) < 110


@pytest.mark.parametrize("grouped", [True, False])
def test_rare_classes_are_spread_over_the_folds(grouped):
    units = np.arange(300) // 5 if grouped else np.arange(60)
    classes = np.arange(60) % 2
    classes[[2, 31]], classes[[7, 12, 22, 47, 58]] = 2, 3
    for seed in range(20):
        folds = splitter(classes[units], units if grouped else None).split(5, seed).folds
        assert [len(set(folds[classes[units] == rare])) for rare in (2, 3)] == [2, 5]
        assert np.ptp(np.bincount(folds)) <= 3 * len(units) // 60
