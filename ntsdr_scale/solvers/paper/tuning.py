"""The search for the ridges η and ε, by cross-validation or by the paper's three GCV criteria."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import product
from math import prod
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array, row_products
from ntsdr_scale.exceptions import FitWarning
from ntsdr_scale.solvers.multilinear import project, unfold
from ntsdr_scale.solvers.paper.exact import ExactProblem, centred_eigh, exact_problem
from ntsdr_scale.solvers.paper.forms import Fit, Ridges, check_sizes, fit_form
from ntsdr_scale.solvers.paper.landmark import LandmarkProblem, WholeLandmarkProblem
from ntsdr_scale.solvers.paper.sums import SlotSums
from ntsdr_scale.solvers.solution import Directions, Form, Sizes

Problem = LandmarkProblem | ExactProblem
_BLOCK_VALUES = 2**20


def predictors(features: Sequence[Array], slot_means: Sequence[Array], directions: Directions) -> Array:
    """Return the predictors (n, n_predictors) of ``features`` (n, r, m_j), in blocks of rows and in their dtype."""
    n, rank, _ = features[0].shape
    dtype = np.result_type(np.float32, *features)
    factors = [factor.astype(dtype, copy=False) for factor in directions.factors]
    offsets = [(means @ factor).astype(dtype) for means, factor in zip(slot_means, factors, strict=True)]
    mixing = None if directions.mixing is None else directions.mixing.astype(dtype)
    sizes = [factor.shape[1] for factor in factors]
    width = rank * sizes[0] if directions.paired else prod(sizes[:-1]) * max(rank, sizes[-1])
    step = max(16, _BLOCK_VALUES // width)
    blocks = []
    for first in range(0, n, step):
        values = [
            (block[first : first + step].reshape(-1, len(factor)) @ factor).reshape(-1, *offset.shape) - offset
            for block, factor, offset in zip(features, factors, offsets, strict=True)
        ]
        if directions.paired:
            terms = np.einsum("ark,ark->ak", prod(values[1:-1], start=values[0]), values[-1])
        else:
            terms = unfold(row_products(values[:-1]).swapaxes(1, 2) @ values[-1], 0)
        blocks.append(terms if mixing is None else terms @ mixing)
    return np.concatenate(blocks, dtype=np.float64)


def inner_products(problem: LandmarkProblem, features: Sequence[Array], tensors: Array) -> Array:
    """Return ⟨tensors_k, F(X_a)⟩, (n, d), for ``tensors`` (d, k_1, ..., k_M) in the problem's eigenbases."""
    directions = Directions(problem.bases, paired=False, mixing=unfold(tensors, 0).T, spectrum=np.empty(0))
    return predictors(features, problem.slot_means, directions)


def held_out_error(scores: Array, response: Array, weights: Array, held_out: Array) -> float:
    """Regress ``response`` (n, c) on ``scores`` (n, d) in the other rows; return the ``held_out`` squared error."""
    shares = np.where(held_out, 0.0, weights)
    shares /= shares.sum()
    scores, response = scores - shares @ scores, response - shares @ response
    spread = np.sqrt(shares @ scores**2)
    scores /= np.where(spread > 0, spread, 1.0)
    weighted = scores.T * shares
    slopes = np.linalg.solve(weighted @ scores + 1e-8 * np.eye(len(spread)), weighted @ response)
    return float(weights[held_out] @ ((response[held_out] - scores[held_out] @ slopes) ** 2).sum(axis=1))


def landmark_regression_error(
    problem: LandmarkProblem, features: Sequence[Array], response: Array, weights: Array, eta: Ridges
) -> float:
    """Return Σ_ab (G_Y[a, b] − ⟨s(Y_b), F(X_a)⟩)², which is Σ_ak (z_ak − ⟨R_k, F(X_a)⟩)²."""
    target = (response - np.average(response, axis=0, weights=weights)) @ problem.response_root
    return float(weights @ ((target - inner_products(problem, features, problem.operator(eta))) ** 2).sum(axis=1))


def gcv_eta(problem: Problem, regression_error: float, eta: Ridges) -> float:
    """Return GCV(η) = regression_error / [Π_j tr G_j G_j(η)⁻¹ − (nr)^M]²."""
    return _penalized(regression_error, problem, eta, problem.count * problem.rank)


def gcv_epsilon(problem: Problem, operator_norm: float, fit: Fit, form: Form, epsilon: Ridges) -> float:
    """Return GCV_T or GCV_CP = E_n ‖s(Y) − fit‖² / [(r (n − 1))^M − Π_j tr G_j G_j(ε)⁻¹]².

    Summed over the samples, ‖s‖² is ``operator_norm``, and ⟨s, fit⟩ is the squared norm of the core.
    """
    grams = problem.function_grams(fit, epsilon)
    weighted = fit.core @ np.prod(grams, axis=0) if form == "cp" else project(fit.core, grams)
    error = operator_norm - 2 * fit.energies.sum() + np.vdot(weighted, fit.core)
    return _penalized(float(error) / problem.count, problem, epsilon, (problem.count - 1) * problem.rank)


def _penalized(error: float, problem: Problem, ridges: Ridges, dimension: float) -> float:
    traces = [(w / (w + ridge * w.max())).sum() for w, ridge in zip(problem.eigenvalues, ridges, strict=True)]
    return float(error / (float(dimension) ** len(traces) - prod(traces)) ** 2)


GRID = (1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)
DEFAULT_RIDGE = 0.1
WHOLE_RIDGE = 0.05  # the default ε where F is centred as a whole
# Ranking candidates needs few digits: cross-validation stops early and drops the response's faintest directions.
_CV_TOL = 1e-2
_CV_MAX_ITER = 20
_CV_RESPONSE_CUT = 1e-3


@dataclass(frozen=True)
class PaperTuning:
    """The chosen ridges, and each candidate as a dict of ``stage``, ``eta``, ``epsilon``, ``score`` and ``chosen``.

    A stage ("eta" or "epsilon") varies that ridge alone and chooses its lowest score. Under GCV the score of η does not
    depend on ε.
    """

    eta: Ridges
    epsilon: Ridges
    candidates: list[dict[str, Any]]


@dataclass(frozen=True, eq=False)
class _TrainingFold:
    problem: Problem  # of the other folds' samples
    held_out: Array  # (n,) of bool
    predict: Callable[[Iterable[Directions]], Iterable[Array]]  # each candidate's predictors of all n samples


def default_epsilon(form: Form, whole: bool) -> float:
    """The printed CP steps have no ε."""
    return WHOLE_RIDGE if whole else np.inf if form == "cp" else DEFAULT_RIDGE


class _RidgeSearch:
    """The ridges so far, and the record of how they were reached."""

    def __init__(
        self,
        order: int,
        form: Form,
        sizes: Sizes | None,
        method: str,
        eta: Ridges | None,
        epsilon: Ridges | None,
        whole: bool,
    ) -> None:
        if method not in ("cv", "gcv"):
            raise ValueError(f"The tuning method must be 'cv' or 'gcv', not {method!r}.")
        self.order = order
        self.form = form
        self.sizes = sizes
        self.stages = ["eta"] if eta is None else []
        if epsilon is None and (whole or form == "tucker" or (form, method) == ("cp", "gcv")):
            self.stages.append("epsilon")
        self.ridges = {
            "eta": eta or (DEFAULT_RIDGE,) * order,
            "epsilon": epsilon or (default_epsilon(form, whole) if method == "cv" else DEFAULT_RIDGE,) * order,
        }
        self.candidates: list[dict[str, Any]] = []

    def result(self) -> PaperTuning:
        return PaperTuning(self.ridges["eta"], self.ridges["epsilon"], self.candidates)

    def cross_validate(
        self, folds: Sequence[_TrainingFold], response: Array, weights: Array, max_iter: int
    ) -> PaperTuning:
        """Search one value for all modes, first of η and then of ε."""
        errors: dict[tuple[Ridges, Ridges], float] = defaultdict(float)
        max_iter = min(max_iter, _CV_MAX_ITER)
        if not folds:
            return self.result()
        if self.sizes is None:
            self._fit(folds[0].problem, self.ridges["eta"], self.ridges["epsilon"], max_iter, _CV_TOL)
        for stage in self.stages:
            options = [(value,) * self.order for value in GRID]
            trials = [{**self.ridges, stage: option} for option in options]
            pairs = [pair for trial in trials if (pair := (trial["eta"], trial["epsilon"])) not in errors]
            for fold in folds:
                candidates = (
                    fold.problem.directions(self._fit(fold.problem, *pair, max_iter, _CV_TOL), self.form, *pair)
                    for pair in pairs
                )
                for pair, scores in zip(pairs, fold.predict(candidates), strict=True):
                    errors[pair] += held_out_error(scores, response, weights, fold.held_out)
            self._choose(stage, options, lambda eta, epsilon: errors[eta, epsilon] / weights.sum())
        return self.result()

    def minimize_gcv(
        self, pilot: Problem, regression_error: Callable[[Ridges], float], whole: Problem, max_iter: int, tol: float
    ) -> PaperTuning:
        """Search one value a mode, of η on the ``pilot`` and then of ε on the ``whole`` collection."""
        if "eta" in self.stages:
            self._search_modes("eta", lambda eta, epsilon: gcv_eta(pilot, regression_error(eta), eta))
        if "epsilon" in self.stages:
            operator_norm = whole.operator_norm(self.ridges["eta"])

            def score(eta: Ridges, epsilon: Ridges) -> float:
                fit = self._fit(whole, eta, epsilon, max_iter, tol)
                return gcv_epsilon(whole, operator_norm, fit, self.form, epsilon)

            if self.sizes is None:
                score(**self.ridges)
            self._search_modes("epsilon", score)
        for stage in self.stages:
            if {GRID[0], GRID[-1]} & set(self.ridges[stage]):
                warnings.warn(
                    f"GCV chose {stage}={self.ridges[stage]}, on the edge of its grid, {GRID[0]:g} to {GRID[-1]:g}: "
                    f"the criterion may have no minimum. Give {stage} yourself, or cross-validate with tuning='auto'.",
                    FitWarning,
                    stacklevel=3,
                )
        return self.result()

    def _fit(self, problem: Problem, eta: Ridges, epsilon: Ridges, max_iter: int, tol: float) -> Fit:
        """Fit a candidate. The first fit settles an automatic size, so that all candidates compete at one size."""
        fit = fit_form(problem.signal(eta, epsilon), self.form, self.sizes, max_iter=max_iter, tol=tol)
        self.sizes = fit.core.shape[1:] if self.form == "tucker" else fit.core.shape[1]
        return fit

    def _search_modes(self, stage: str, score: Callable[..., float]) -> None:
        """Try the whole grid for matrices. At higher orders it is too large, so take one mode after another."""
        if self.order == 2:
            self._choose(stage, list(product(GRID, GRID)), score)
            return
        first = len(self.candidates)
        for mode in range(self.order):
            held = self.ridges[stage]
            self._choose(stage, [(*held[:mode], value, *held[mode + 1 :]) for value in GRID], score)
        distinct = {candidate[stage]: candidate for candidate in self.candidates[first:]}
        self.candidates[first:] = [
            {**each, "chosen": ridges == self.ridges[stage]} for ridges, each in distinct.items()
        ]

    def _choose(self, stage: str, options: Sequence[Ridges], score: Callable[..., float]) -> None:
        trials = [{**self.ridges, stage: option} for option in options]
        scores = np.array([score(**trial) for trial in trials])
        # Of scores that tie to round-off, take the strongest ridge, so that rounding never decides.
        best = np.flatnonzero(scores <= scores.min() + 1e-9 * abs(scores.min()))[-1]
        self.ridges = trials[best]
        self.candidates += [
            {"stage": stage, **trial, "score": float(value), "chosen": trial is self.ridges}
            for trial, value in zip(trials, scores, strict=True)
        ]


def tune_paper(
    features: Sequence[Array],
    response: Array,
    weights: Array | None,
    folds: Array,
    form: Form,
    n_components: Sizes | None,
    *,
    method: str,
    eta: Ridges | None,
    epsilon: Ridges | None,
    max_iter: int = 500,
    tol: float = 1e-10,
    centred: Sequence[bool] | None = None,
    sums: SlotSums | None = None,
    whole_gains: Array | None = None,
) -> PaperTuning:
    """Choose the ridges that are None, on a pilot given as for ``SlotSums.of`` with each row's fold in ``folds``.

    "cv" minimises the held-out squared error of χ regressed on the predictors, over η and Tucker's ε; with fewer than
    two folds it keeps the plain values. "gcv" minimises the paper's criteria, those for ε on ``sums`` where given. The
    paper has no criterion for the stretched form's ε, which keeps its default. With ``whole_gains``
    (n, r), those that the features carry, F is centred as a whole, and ε is cross-validated for every form.
    """
    check_sizes(form, n_components, [block.shape[2] for block in features], response.shape[1])
    search = _RidgeSearch(len(features), form, n_components, method, eta, epsilon, whole_gains is not None)
    if not search.stages:
        return search.result()
    counts = np.ones(len(response)) if weights is None else np.asarray(weights, dtype=np.float64)
    response = np.asarray(response, dtype=np.float64)
    if method == "gcv":
        pilot = LandmarkProblem(SlotSums.of(features, response, weights, centred=centred))
        error = partial(landmark_regression_error, pilot, features, response, counts)
        return search.minimize_gcv(pilot, error, pilot if sums is None else LandmarkProblem(sums), max_iter, tol)
    masks = _fold_masks(folds, counts)
    parts = []
    for rows in masks:
        blocks = [block[rows] for block in features]
        gains = None if whole_gains is None else whole_gains[rows]
        parts.append(SlotSums.of(blocks, response[rows], counts[rows], centred=centred, gains=gains))
    splits = []
    kind = LandmarkProblem if whole_gains is None else WholeLandmarkProblem
    for index, held_out in enumerate(masks):
        problem = kind(reduce(SlotSums.merge, parts[:index] + parts[index + 1 :]), _CV_RESPONSE_CUT)
        splits.append(_TrainingFold(problem, held_out, partial(_landmark_predictors, features, problem)))
    return search.cross_validate(splits, response, counts, max_iter)


def tune_exact(
    grams: Sequence[Array],
    response_gram: Array,
    rank: int,
    folds: Array,
    form: Form,
    n_components: Sizes | None,
    *,
    method: str,
    eta: Ridges | None,
    epsilon: Ridges | None,
    max_iter: int = 500,
    tol: float = 1e-10,
    centred: Sequence[bool] | None = None,
    whole_gains: Array | None = None,
) -> PaperTuning:
    """Do what ``tune_paper`` does, on the dense kernel matrices of ``solve_exact``."""
    check_sizes(form, n_components, [len(gram) for gram in grams], len(response_gram))
    search = _RidgeSearch(len(grams), form, n_components, method, eta, epsilon, whole_gains is not None)
    if not search.stages:
        return search.result()
    if method == "gcv":
        whole = ExactProblem(grams, response_gram, rank, centred)
        return search.minimize_gcv(whole, whole.regression_error, whole, max_iter, tol)
    counts = np.ones(len(response_gram))
    splits = []
    for held_out in _fold_masks(folds, counts):
        rows = np.repeat(~held_out, rank)
        training = (gram[np.ix_(rows, rows)] for gram in grams)
        gains = None if whole_gains is None else whole_gains[rows]
        problem = exact_problem(training, response_gram[np.ix_(~held_out, ~held_out)], rank, centred, gains)
        splits.append(_TrainingFold(problem, held_out, partial(_exact_predictors, grams, rows, problem)))
    values, vectors = centred_eigh(response_gram, 1, 1e-14)
    return search.cross_validate(splits, vectors * np.sqrt(values), counts, max_iter)


def _fold_masks(folds: Array, weights: Array) -> list[Array]:
    """Return the rows of each fold that has weight; none if there would be nothing to train on."""
    folds = np.asarray(folds)
    numbers = np.unique(folds[weights > 0])
    return [folds == number for number in numbers] if len(numbers) > 1 else []


def _landmark_predictors(
    features: Sequence[Array], problem: LandmarkProblem, candidates: Iterable[Directions]
) -> list[Array]:
    """Return each candidate's predictors. Stretched ones share the costly part, the samples' outer products."""
    candidates = list(candidates)
    mixings = []
    for each in candidates:
        if each.mixing is not None:
            to_eigenbases = [factor.T @ basis for factor, basis in zip(each.factors, problem.bases, strict=True)]
            mixings.append(project(each.mixing.T.reshape(-1, *problem.tensor.shape[1:]), to_eigenbases))
    if not mixings:
        return [predictors(features, problem.slot_means, each) for each in candidates]
    return np.hsplit(inner_products(problem, features, np.concatenate(mixings)), len(mixings))


def _exact_predictors(
    grams: Sequence[Array], training: Array, problem: ExactProblem, candidates: Iterable[Directions]
) -> Iterator[Array]:
    """Yield each candidate's predictors of every sample, from its kernel values at the ``training`` vectors."""
    kernels = [gram.reshape(-1, problem.rank, len(gram)) for gram in grams]
    for directions in candidates:
        blocks = (
            [kernel[first : first + 32][:, :, training] for kernel in kernels]
            for first in range(0, len(kernels[0]), 32)
        )
        yield np.concatenate([predictors(block, problem.slot_means, directions) for block in blocks])
        del directions  # stretched factors are as large as the Gram matrices
