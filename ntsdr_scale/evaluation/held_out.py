"""The held-out score that a saved model keeps: some folds of a cross-validation on a bounded part of its samples."""

import math
import warnings
from typing import Any

import numpy as np

from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.evaluation.folds import read_groups
from ntsdr_scale.evaluation.validation import cross_validate
from ntsdr_scale.evaluation.wording import counted
from ntsdr_scale.sources.collection import PLACES, Collection, spread_rows, take_rows
from ntsdr_scale.tuning.options import draw_seed, parse_memory

FOLDS = 5
SCORED_ROWS, SCORED_BYTES = 12_500, 2**27
STEADY_SAMPLES, STEADY_GROUPS = 200, 20  # fewer give a rough score


def held_out_score(model: Predictor, data: Collection, folds: int | None) -> dict[str, Any]:
    """Score fresh fits with the fitted model's parameters. Return ``Evaluation.summary``, and how it was measured."""
    params = model.reducer_params()
    seed, limit = draw_seed(params["random_state"]), parse_memory(params["memory_limit"])
    # A store may be sorted by class, and a part that lacked most classes would be too easy.
    places = max(PLACES, 4 * len(getattr(model, "classes_", ())))
    most_bytes = min(SCORED_BYTES, limit // 16) if limit else SCORED_BYTES
    part = take_rows(data, spread_rows(data, SCORED_ROWS, most_bytes, seed, places))
    groups = read_groups(part)
    if groups is not None and len(groups) < 2:
        note = "All samples are of one group, so no group can be held out. Try `ntsdr evaluate --no-groups`."
        return {"scores": {}, "note": note}
    needed = math.ceil(FOLDS * max(STEADY_SAMPLES / len(part), STEADY_GROUPS / len(groups) if groups else 0))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the first fit has given them all
            result = cross_validate(model, part, FOLDS, seed, most_folds=folds or needed)
    except ValueError as error:
        return {"scores": {}, "note": str(error)}
    folds = len(result.fold_params)
    tested = int(np.count_nonzero(result.out_of_fold.folds < folds))
    found = {"folds": folds, "n_train": len(part) - tested // folds, "n_test": tested}
    fits = "a second fit" if folds == 1 else f"{folds} more fits"
    unseen = counted(tested, "sample") + (f" in {counted(len(result.by_group), 'whole group')}" if groups else "")
    note = (
        f"From {fits} with the same options on {found['n_train']:,} samples, scored on {unseen} "
        f"that {'it' if folds == 1 else 'the scoring fit'} never saw. The saved model has seen all {len(data):,}."
    )
    return result.summary() | found | {"n_test_groups": len(result.by_group) or None, "note": note}
