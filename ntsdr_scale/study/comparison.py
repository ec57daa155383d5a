"""What the landmark approximation costs: fits with landmarks beside exact mode, on held-out samples."""

import math
import time
import tracemalloc
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import dask
import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import GroupShuffleSplit

from ntsdr_scale._runtime.progress import progress_bar
from ntsdr_scale.arrays import Array
from ntsdr_scale.decompositions import BaseDecomposition, Network, decomposition_name, decomposition_parts
from ntsdr_scale.estimators.base import Column, Samples
from ntsdr_scale.estimators.predictors import REDUCER_OPTIONS, NTSDRClassifier, NTSDRRegressor, Predictor
from ntsdr_scale.estimators.reducers import Reducer
from ntsdr_scale.exceptions import EvaluationWarning
from ntsdr_scale.sources.collection import Collection, as_collection
from ntsdr_scale.sources.scan import has_classes, scan_response
from ntsdr_scale.study.metrics import distance_correlation, smallest_canonical_correlation
from ntsdr_scale.tuning.memory import TooLargeError
from ntsdr_scale.tuning.options import Options, parse_options
from ntsdr_scale.tuning.pilot import Pilot, pilot_size, read_pilot

EXACT_WORK = 2 * 4000**3  # as much as diagonalising two matrices of this side
MAX_REFERENCE_CORE = 6000
MIN_SAMPLES = 8
RETIME_BELOW = 3.0  # seconds; tracing memory slows a short fit, and a long one hardly at all


def compare(
    estimator: Reducer | Predictor,
    X: Samples,
    y: Column = None,
    n_landmarks: Iterable[Any] | int = (32, 64, 128, 256),
    *,
    groups: Column = None,
    sample_weight: Column = None,
    n_seeds: int = 3,
    test_size: float = 0.25,
    max_samples: int | str = "auto",
    verbose: bool = False,
    random_state: int | np.random.Generator | None = 0,
) -> pd.DataFrame:
    """Tune once, then fit exact mode and each landmark count with those settings, and compare on held-out samples.

    Parameters
    ----------
    estimator : reducer, NTSDRClassifier or NTSDRRegressor
        It is left as it is. "auto" stands for the decomposition that it was fitted with, or else for the SVD.
        A reducer is given the head that suits y, so that it has a score. A network or a join has no exact mode.
    X : array-like, path or Collection
        Samples, as for ``fit``. Those in use are read into memory and fitted in this process.
    y : array-like, default=None
        Response, as for ``fit``. A store brings its own.
    n_landmarks : list, default=(32, 64, 128, 256)
        Landmark counts to try. Each entry is a count, or one count per mode.
    groups : array-like of shape (n_samples,), default=None
        Group labels. Groups are held out whole.
    sample_weight : array-like of shape (n_samples,), default=None
        Sample weights, as for ``fit``.
    n_seeds : int, default=3
        Draws of the landmarks for each count.
    test_size : float or int, default=0.25
        Share, or number, of the samples to hold out; with groups, as nearly as whole groups allow.
    max_samples : int or "auto", default="auto"
        Largest number of samples to fit on. "auto" takes what exact mode can fit in memory and in some tens of seconds.
    verbose : bool, default=False
        Show progress on standard error.
    random_state : int, Generator or None, default=0
        Seed for the subsample, the split and the landmarks, in place of the estimator's own.

    Returns
    -------
    table : DataFrame
        A row for each ``n_landmarks``, with means over the seeds: ``canonical_correlation`` (the smallest) and
        ``distance_correlation`` with exact mode's predictors; ``score`` (accuracy or R squared); and the ``seconds``
        and ``memory`` (peak bytes of Python objects and arrays) of a fit with its head. Columns ending in ``_std`` hold
        the standard deviations. ``attrs`` has "exact" (its score, seconds and memory), "params" (the settings held),
        "n_train", "n_test", and "note", which says in words what was compared. Where every patch as a landmark would
        not fit, the reference has many landmarks instead: "is_exact" is then False, and the note says how many.

    See Also
    --------
    convergence : What the size of the core costs, on the whole collection.

    Examples
    --------
    >>> from ntsdr_scale import TuckerNTSDR, compare
    >>> from ntsdr_scale.analysis import simulate
    >>> X, y = simulate(n_samples=40, random_state=0)
    >>> table = compare(TuckerNTSDR((1, 1), solver="paper", tuning=None), X, y, n_landmarks=[5, 200], n_seeds=1)
    >>> bool(table.at[1, "canonical_correlation"] > 0.99)
    True
    """
    if not isinstance(estimator, Reducer | Predictor):
        raise TypeError(f"compare takes an NTSDR reducer, classifier or regressor, not {estimator!r}.")
    counts = list(n_landmarks) if isinstance(n_landmarks, Iterable) else [n_landmarks]
    _check_arguments(counts, n_seeds, test_size, max_samples)
    random = np.random.default_rng(random_state)
    seed, *seeds = random.integers(2**31, size=1 + n_seeds).tolist()
    data = estimator.training_samples(X, y, groups, sample_weight)
    if len(data) < MIN_SAMPLES:
        raise ValueError(f"{data.X.name} has {len(data)} samples, too few to split. Give at least {MIN_SAMPLES}.")
    classes = has_classes(data, _options(estimator, data.shape).response)
    model = _model_to_compare(estimator, data, classes).set_params(random_state=seed)
    for count in counts:
        _options(_configured(model, n_landmarks=count), data.shape)
    split = _HoldOutSplit.of(data, classes, test_size, max_samples, random)

    with (
        dask.config.set(scheduler="threads"),
        progress_bar("Comparing", 2 + len(counts) * n_seeds, shown=verbose, unit="fits") as advance,
    ):
        # Settings suit the sample size that they were tuned on, and that size depends on the rank that is chosen.
        train = split.training(_exact_size(model, split, max_samples))
        held = model.fit(train).params_
        model = _configured(model, **held, tuning=None)
        train = split.training(min(len(train), _exact_size(model, split, max_samples)))
        advance(1)
        trials = []
        for count in counts:  # before exact mode, so that an impossible count is refused early
            for each in seeds:
                candidate = _configured(model, n_landmarks=count).set_params(random_state=each)
                trials.append(_TimedFit.of(candidate, train, split.test))
                advance(1)
        reference, instead = _reference(model, train, counts)
        exact = _TimedFit.of(reference, train, split.test)
        advance(1)

    rows = pd.DataFrame([_agreement(trial.predictors, exact.predictors) | trial.figures for trial in trials])
    by_count = rows.groupby(rows.index // n_seeds)
    table = pd.concat(
        [pd.DataFrame({"n_landmarks": counts}), by_count.mean(), by_count.std().add_suffix("_std")], axis=1
    )
    sizes = {"n_train": len(train), "n_test": len(split.test)}
    note = _note(len(data), len(train), len(split.test), split.by_group, exact.predictors.shape[1])
    table.attrs = {"exact": exact.figures, "note": note + instead, "is_exact": not instead, "params": held, **sizes}
    return table


@dataclass(frozen=True, eq=False)
class _HoldOutSplit:
    """The samples that were read, as a held-out part and a queue of rows to fit on."""

    pool: Pilot
    queue: Array  # any first part of it is a stratified subsample
    test: Collection
    by_group: bool

    @staticmethod
    def of(
        data: Collection, classes: bool, test_size: Any, max_samples: Any, random: np.random.Generator
    ) -> "_HoldOutSplit":
        counted = isinstance(test_size, Integral)
        size = pilot_size(len(data), data.shape[1:]) if max_samples == "auto" else max_samples
        size = min(len(data), size + test_size if counted else math.ceil(size / (1 - test_size)))
        pool = read_pilot(data, scan_response(data, classes), size, int(random.integers(2**31)))
        n = len(pool.y)
        n_test = test_size if counted else max(2, int(test_size * n))
        if n_test > n - 2:
            raise ValueError(f"test_size={test_size} leaves fewer than 2 of the {n} samples to fit on. Lower it.")
        strata = np.unique(pool.y, return_inverse=True)[1] if classes else np.zeros(n, int)
        if classes:  # a reducer takes any labels, and the classifier only whole numbers or text
            pool = replace(pool, y=strata)
        by_group = pool.groups is not None and bool(pool.groups.any())
        if by_group:
            assert pool.groups is not None
            train, test = _split_groups(pool.groups, strata, n_test / n, random)
        else:
            train, test = np.split(_stratified_order(strata, random), [n - n_test])
        return _HoldOutSplit(
            pool,
            train[_stratified_order(strata[train], random)],
            replace(_part(pool, test), modes=data.modes),
            by_group,
        )

    def training(self, size: int) -> Collection:
        return replace(_part(self.pool, self.queue[:size]), modes=self.test.modes)


@dataclass(frozen=True, eq=False)
class _TimedFit:
    predictors: Array  # of the held-out samples
    figures: dict[str, float]

    @staticmethod
    def of(model: Predictor, train: Collection, test: Collection) -> "_TimedFit":
        already_tracing = tracemalloc.is_tracing()
        tracemalloc.start()
        try:
            tracemalloc.reset_peak()
            before = tracemalloc.get_traced_memory()[0]
            seconds = _seconds_to_fit(model, train)
            memory = tracemalloc.get_traced_memory()[1] - before
        finally:
            if not already_tracing:
                tracemalloc.stop()
        if seconds < RETIME_BELOW:
            seconds = _seconds_to_fit(model, train)
        predictors = np.asarray(model.transform(test, lazy=False))
        return _TimedFit(predictors, {"score": model.score(test), "seconds": seconds, "memory": memory})


def _check_arguments(counts: list[Any], n_seeds: Any, test_size: Any, max_samples: Any) -> None:
    if not counts or any(count is None or isinstance(count, str) for count in counts):
        raise ValueError(f"n_landmarks={counts} must list at least one count, as in [32, 64, 128].")
    if not _is_count(n_seeds, 1):
        raise ValueError(f"n_seeds={n_seeds!r} must be a whole number of at least 1.")
    if not (_is_count(test_size, 2) or (isinstance(test_size, Real) and 0 < float(test_size) < 1)):
        raise ValueError(f"test_size={test_size!r} must be a share between 0 and 1, or at least 2 samples.")
    if max_samples != "auto" and not _is_count(max_samples, MIN_SAMPLES):
        raise ValueError(f"max_samples={max_samples!r} must be 'auto' or a whole number of at least {MIN_SAMPLES}.")


def _is_count(value: object, least: int) -> bool:
    return isinstance(value, Integral) and int(value) >= least


def _configured(model: Predictor, **settings: object) -> Predictor:
    """Return an unfitted copy whose reducer has these settings."""
    return clone(model).set_params(**{f"reducer__{name}": value for name, value in settings.items()})


def _part(pool: Pilot, rows: Array) -> Collection:
    columns = pool.samples, pool.y, pool.groups, pool.weights
    X, y, groups, weights = (None if column is None else column[np.sort(rows)] for column in columns)
    return as_collection(X, y, groups, weights)


def _stratified_order(strata: Array, random: np.random.Generator) -> Array:
    """Shuffle the rows so that one of each stratum leads, and every stretch has the strata in proportion."""
    order = random.permutation(len(strata))
    peers = pd.Series(order).groupby(strata[order])
    return order[np.argsort((peers.cumcount() / peers.transform("size")).to_numpy(), kind="stable")]


def _split_groups(groups: Array, strata: Array, share: float, random: np.random.Generator) -> tuple[Array, Array]:
    """Of some random splits, take one with the most strata on each side, and then with the share nearest ``share``."""
    count = int(groups.max()) + 1
    held_out = int(np.clip(round(share * count), 1, count - 1))
    splitter = GroupShuffleSplit(32, test_size=held_out, random_state=int(random.integers(2**31)))
    return max(
        splitter.split(strata, groups=groups),
        key=lambda parts: (
            *(len(np.unique(strata[part])) for part in parts),
            -abs(len(parts[1]) / len(strata) - share),
        ),
    )


def _exact_size(model: Predictor, split: _HoldOutSplit, max_samples: Any) -> int:
    """Return how many samples to fit on. No clock is read, so a seed gives one table on every machine."""
    if max_samples != "auto":
        return max_samples
    exact = _configured(model, exact=True, tuning=None)
    options = _options(exact, (2**20, *split.test.shape[1:]))
    if "rank" not in options.decompositions[0].parameters:  # a sample has so many terms that no subsample would do
        return len(split.queue)
    size = min(len(split.queue), max(MIN_SAMPLES, _max_exact_samples(options)))
    while size > MIN_SAMPLES:
        try:
            exact.plan(split.training(size))
            break
        except TooLargeError:
            size = size * 4 // 5
    return size


def _model_to_compare(estimator: Reducer | Predictor, data: Collection, classes: bool) -> Predictor:
    """Return a classifier or a regressor whose reducer holds every setting as a flat parameter, to be varied."""
    params = estimator.reducer_params()
    if isinstance(estimator, Predictor):
        model = clone(estimator).set_params(**dict.fromkeys(REDUCER_OPTIONS))
    else:
        model = (NTSDRClassifier if classes else NTSDRRegressor)(estimator)
    settings = {name: params[name] for name in REDUCER_OPTIONS}
    settings |= {"decomposition": _decomposition_with_landmarks(estimator, data), "exact": False, "verbose": False}
    (part,) = decomposition_parts(params["decomposition"])
    if isinstance(part, BaseDecomposition):
        settings |= part.changed_params()
    if not isinstance(settings.get("landmarks", params["landmarks"]), str):  # given landmarks have one count only
        settings["landmarks"] = "auto"
    return _configured(model, **settings)


def _decomposition_with_landmarks(estimator: Reducer | Predictor, data: Collection) -> str:
    """Return the name of the decomposition to compare."""
    parts = decomposition_parts(estimator.reducer_params()["decomposition"])
    if len(parts) > 1 or any(isinstance(part, Network) for part in parts):
        raise ValueError(
            f"decomposition={decomposition_name(parts)!r} has no exact mode to compare with. "
            "For what its approximation costs, use convergence (ntsdr convergence)."
        )
    possible = _options(estimator, data.shape).decompositions
    names = [each.name for each in possible if "n_landmarks" in each.parameters]
    if not names:
        raise ValueError(
            f"decomposition={possible[0].name!r} has no landmarks, so it is exact already. There is nothing to compare."
        )
    fitted = getattr(estimator, "params_", {}).get("decomposition")
    return str(fitted) if fitted in names else names[0]


def _reference(model: Predictor, train: Collection, counts: list[Any]) -> tuple[Predictor, str]:
    """Return exact mode; or where its core would be too large, a model with many landmarks and words that say so."""

    def core_size(**settings: object) -> int:
        options = _options(_configured(model, **settings), train.shape)
        return options.decompositions[0].defaults().cost(options.sample_shape).core_size

    most = int(max(map(np.max, counts)))
    if model.reducer_params()["rank"] or core_size(exact=True) <= MAX_REFERENCE_CORE:
        return _configured(model, exact=True), ""
    count = next((each for each in (4 * most, 2 * most) if core_size(n_landmarks=each) <= MAX_REFERENCE_CORE), most)
    instead = f" Every patch as a landmark would not fit, so the reference is another fit with {count:,} landmarks."
    return _configured(model, n_landmarks=count), instead


def _options(model: Reducer | Predictor, shape: tuple[int, ...]) -> Options:
    return parse_options(model.reducer_params(), model.form, shape)


def _max_exact_samples(options: Options) -> int:
    """Return the most samples whose kernel matrices are diagonalised within ``EXACT_WORK``."""
    settings = options.decompositions[0].defaults().params()
    order = len(options.sample_shape)
    blocks = 2 if settings["sign"] == "symmetric" else 1
    rank = settings["rank"]
    if options.solver.keeps_all:  # a sample stands once for each of its signs
        return int((EXACT_WORK / order) ** (1 / 3) / rank / blocks ** (order - 1))
    # Each block is diagonalised, and then the moments of its features.
    return int((EXACT_WORK / (2 * blocks * order)) ** (1 / 3) / rank)


def _seconds_to_fit(model: Predictor, train: Collection) -> float:
    started = time.perf_counter()
    model.fit(train)
    return time.perf_counter() - started


def _agreement(predictors: Array, exact: Array) -> dict[str, float]:
    return {
        "canonical_correlation": smallest_canonical_correlation(predictors, exact),
        "distance_correlation": distance_correlation(predictors, exact),
    }


def _note(n: int, n_train: int, n_test: int, by_group: bool, n_predictors: int) -> str:
    """Say what was compared, and warn of what could mislead."""
    cautions = []
    if n_train + n_test < n:
        cautions.append(
            f"This is a subsample of the {n:,} samples, since exact mode grows with the cube of their number: the "
            f"scores and times are those of fits on {n_train:,}. Set max_samples for another size. "
            "For what the approximation costs on all the samples, use convergence (ntsdr convergence)."
        )
    if n_test <= n_predictors + 1:
        cautions.append(
            f"{n_test} held-out samples give no canonical correlation for {n_predictors} predictors. "
            "Raise test_size or lower n_components."
        )
    for caution in cautions:
        warnings.warn(caution, EvaluationWarning, stacklevel=3)
    held_out = f"{n_test:,} held-out samples{' of other groups' if by_group else ''}"
    return " ".join([f"Fitted on {n_train:,} samples and compared on {held_out}.", *cautions])
