"""All data here is synthetic."""

import numpy as np
import pytest
from sklearn.datasets import load_digits

from ntsdr_scale import CPNTSDR, NTSDRClassifier, StretchedNTSDR, TuckerNTSDR
from ntsdr_scale.engine.passes import Pass
from ntsdr_scale.engine.splits import Splitter, Targets
from ntsdr_scale.evaluation.convergence import convergence
from ntsdr_scale.evaluation.validation import evaluate
from ntsdr_scale.exceptions import EvaluationWarning
from ntsdr_scale.sources.collection import as_collection
from tests.evaluation.test_evaluate import GROUPS, LABELS, NUMBERS, X, study

FIXED = {"tuning": None, "random_state": 0}
COLUMNS = "capacity n_features score low high canonical_correlation kernel_error seconds megabytes"


def test_the_ladder_is_one_pass_and_scores_as_separate_fits_do(monkeypatch):
    passes, reduce = [], Pass.reduce
    monkeypatch.setattr(Pass, "reduce", lambda *given, **how: passes.append(given[0].title) or reduce(*given, **how))
    samples, y = (
        load_digits().images[:600] + np.random.default_rng(0).normal(size=(600, 8, 8)),
        load_digits().target[:600],
    )
    table = convergence(StretchedNTSDR(**FIXED), samples, y, capacities=(0.25, 0.01, 0.05))
    assert passes == ["Fitting", "Predicting"] and list(table)[:9] == COLUMNS.split()
    assert table["kernel_error"].is_monotonic_decreasing and table["canonical_correlation"].is_monotonic_increasing
    assert table.at[2, "canonical_correlation"] == pytest.approx(1) and table.at[0, "difference_high"] < 0
    assert "capacity=0.01" not in table.attrs["advice"] and table.attrs["n_test"] == 120
    held_out = (
        Splitter(Targets.read(as_collection(samples, y), True))
        .split(5, np.random.RandomState(0).randint(2**31 - 1))
        .folds
        == 0
    )
    for row in table.itertuples():
        model = NTSDRClassifier(StretchedNTSDR(**FIXED), capacity=row.capacity).fit(samples[~held_out], y[~held_out])
        assert row.n_features == pytest.approx(model.feature_map_.core_size, rel=0.35)
        assert row.score == pytest.approx(model.score(samples[held_out], y[held_out]), abs=0.08)


def test_the_paired_interval_is_students_for_the_difference():
    model = StretchedNTSDR(**FIXED)
    table = convergence(model, X, LABELS, groups=GROUPS, capacities=(0.01, 0.1))
    result = evaluate(model.set_params(capacity=0.1), X, LABELS, groups=GROUPS, permutations=0).predictions
    held_out = result[result["fold"] == 0]
    assert table.at[1, "score"] == pytest.approx(np.mean(held_out["truth"] == held_out["prediction"]))
    assert (
        table.loc[1, "difference":].tolist() == [0, 0, 0] and table.at[0, "difference_low"] < table.at[0, "difference"]
    )


@pytest.mark.parametrize(
    ("model", "y", "has_kernel"),
    [
        (TuckerNTSDR((2, 2), center_groups=True, **FIXED), NUMBERS, True),
        (CPNTSDR(2, **FIXED), LABELS, True),
        (StretchedNTSDR(decomposition="patches", patch_size=3, grid=2, **FIXED), LABELS, True),
        (StretchedNTSDR(decomposition="windows", **FIXED), NUMBERS, True),
        (StretchedNTSDR(decomposition="bands", bands="all", **FIXED), LABELS, False),
        (StretchedNTSDR(solver="paper", rank=2, **FIXED), LABELS, False),
    ],
    ids=["tucker", "cp", "patches", "windows", "bands", "paper"],
)
def test_every_kind_of_reducer_climbs_the_ladder(model, y, has_kernel):
    table = convergence(model, study((8, 24), strength=3)[0], y, groups=GROUPS, capacities=(0.05, 0.3))
    assert table.at[0, "n_features"] < table.at[1, "n_features"] and table.at[1, "score"] > 0.7
    errors = table["kernel_error"]
    assert 1 > errors[0] > errors[1] > 0 if has_kernel else errors.isna().all()


def test_the_kernel_error_is_that_of_the_nystrom_formula():
    model = StretchedNTSDR(n_landmarks=6, core_shape=6, rank=1, sign="first", scaling="unit", **FIXED).fit(X, LABELS)
    errors, (modes, weights) = [], model.feature_map_.mode_vectors(X)
    for basis, vectors in zip(model.feature_map_.bases, modes, strict=True):
        inner, cross = (
            basis.kernel.reference_blocks(each, basis.landmarks)[0] for each in (basis.landmarks, vectors[:, 0])
        )
        errors.append(1 - np.average(np.sum(cross @ np.linalg.inv(inner) * cross, axis=1), weights=weights[:, 0]))
    assert model.feature_map_.nested_cores(X, [1.0])[0][1] == pytest.approx(np.mean(errors))


def test_a_given_size_is_said_to_win():
    table = convergence(StretchedNTSDR(core_shape=3, **FIXED), X, LABELS, capacities=(1, 2))
    assert "changes nothing" in table.attrs["advice"]


def test_one_held_out_group_is_not_called_enough_evidence():
    table = convergence(StretchedNTSDR(**FIXED), X, LABELS, groups=GROUPS % 4, capacities=(0.05, 0.1))
    assert table["difference_high"].isna().all() and "may be chance" in table.attrs["advice"]


def test_agreement_on_a_few_samples_does_not_rule_out_a_gain():
    separable = X + 20 * (LABELS == "low")[:, None, None]
    table = convergence(StretchedNTSDR(**FIXED), separable, LABELS, capacities=(0.02, 0.05))
    assert table.attrs["n_test"] == 24 and "a gain of more than 0.125 is unlikely" in table.attrs["advice"]


def test_a_capacity_beyond_the_memory_limit_is_left_out():
    with pytest.warns(EvaluationWarning, match="capacity=60 is left out"):
        table = convergence(StretchedNTSDR(memory_limit="1GB", **FIXED), X, LABELS, capacities=(0.05, 60))
    assert table["capacity"].tolist() == [0.05]


@pytest.mark.parametrize("capacities", [(), (0, 1), 2, "1,2"])
def test_impossible_capacities_are_refused(capacities):
    with pytest.raises(ValueError, match="capacities cannot be"):
        convergence(StretchedNTSDR(), X, LABELS, capacities=capacities)
