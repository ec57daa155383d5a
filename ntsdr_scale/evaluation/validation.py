"""Cross-validation of an estimator on a collection of any size."""

from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.folds import CrossFit, SharedMaps
from ntsdr_scale.estimators.base import Column, Samples, StreamingEstimator
from ntsdr_scale.estimators.reducers import Seed, StretchedNTSDR
from ntsdr_scale.evaluation.folds import deal_folds, given_folds
from ntsdr_scale.evaluation.permutations import PermutationTest, best_of_probes, p_value
from ntsdr_scale.evaluation.result import Evaluation, OutOfFold
from ntsdr_scale.evaluation.scores import metric_accumulator
from ntsdr_scale.model.fitted import check_two_classes
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.scan import has_classes, scan_response
from ntsdr_scale.tuning.options import Options, draw_seed, parse_options

KEPT_VALUES = 2**22  # more predictions than this are not kept, but computed again when asked for


def evaluate(
    model: StreamingEstimator,
    X: Samples,
    y: Column = None,
    *,
    groups: Column = None,
    folds: int | ArrayLike = 5,
    permutations: int = 200,
    random_state: Seed = 0,
) -> Evaluation:
    """Cross-validate a model's parameters, with chance levels, 95% intervals and permutation p-values.

    Parameters
    ----------
    model : a classifier, a regressor or a reducer
        It is not changed, and what it has learned is not used. A reducer gets the head that suits y.
    X, y, groups
        As in ``fit``. Whole groups are held out; ``groups=False`` ignores those of a store.
    folds : int, or one label a sample
        With fewer groups than this, each group is a fold. Your own folds are taken as they are.
    permutations : int
        The smallest p-value is ``1 / (permutations + 1)``. With 0 the p-values are NaN.
    random_state : int, numpy generator or None
        For the folds and the permutations, and for a model that has no seed of its own.
    """
    if not isinstance(model, StreamingEstimator):
        raise TypeError(f"evaluate takes an NTSDR estimator, not {type(model).__name__}. For a path, use load.")
    if not isinstance(permutations, Integral) or permutations < 0:
        raise ValueError(f"permutations cannot be {permutations!r}. Give a whole number, or 0 for no p-values.")
    data = clone(model).training_samples(X, y, None if groups is False else groups)
    if data.weights is not None:
        raise ValueError("evaluate takes no sample weights. Give the collection without them.")
    data = replace(data, groups=None) if groups is False else data
    return cross_validate(model, data, folds, draw_seed(random_state), permutations=int(permutations))


def cross_validate(
    model: StreamingEstimator,
    data: Collection,
    folds: int | ArrayLike,
    seed: int,
    *,
    permutations: int = 0,
    most_folds: int | None = None,
) -> Evaluation:
    """Do what ``evaluate`` does. With ``most_folds``, only the first so many are held out and scored."""
    params = model.reducer_params()
    options = parse_options(params, model.form, data.shape, data.modes)
    scan = scan_response(data, has_classes(data, options.response))
    if scan.classes is not None:
        check_two_classes(scan.classes)
    tally = metric_accumulator(data, scan.classes)
    if isinstance(folds, Integral) and int(folds) >= 2:
        if data.groups is not None and tally.groups is None:
            raise ValueError(
                "All samples are of one group, so no group can be held out. Use groups=False to hold out samples."
            )
        assigned = deal_folds(len(data), int(folds), tally.groups, seed)
    else:
        assigned = given_folds(folds, len(data))
    maps = SharedMaps(
        data, options, scan, seed if params["random_state"] is None else draw_seed(params["random_state"])
    )
    cross = CrossFit(data, assigned, scan.classes, options)
    models = cross.fit(range(int(assigned.max()) + 1)[:most_folds], maps)

    kept: list[tuple[slice, Array]] = []
    for rows, block in cross.predict(models):
        tally.add_block(rows, block)
        if len(data) * block.shape[1] <= KEPT_VALUES:
            kept.append((rows, block))
    null = {}
    if permutations:
        probing = replace(cross, options=options if options.solver.forms_core else _with_core(params, data))
        null = PermutationTest(probing, maps, tally.groups).null_scores(permutations, seed)
    values = tally.table()["value"]
    null = {name: null[name] for name in values.index if name in null}
    return Evaluation(
        tally,
        OutOfFold(data, assigned, scan.classes, kept.copy if kept else partial(cross.predict, models)),
        pd.DataFrame([each.params for each in models.values()], pd.Index(list(models), name="fold")),
        pd.DataFrame({name: best_of_probes(name, scores)[1:] for name, scores in null.items()}),
        pd.Series({name: p_value(name, values[name], scores) for name, scores in null.items()}, dtype=float),
    )


def _with_core(params: dict[str, Any], data: Collection) -> Options:
    """Return options for the permutation test of a solver that forms no core: the default solver's, on like terms."""
    shared = "decomposition", "rank", "kernel", "rho", "sign", "scaling", "center", "whiten", "project"
    untuned = StretchedNTSDR(tuning=None, **{name: params[name] for name in (*shared, "sample_shape", "memory_limit")})
    return parse_options(
        untuned.set_params(verbose=params["verbose"]).reducer_params(), untuned.form, data.shape, data.modes
    )
