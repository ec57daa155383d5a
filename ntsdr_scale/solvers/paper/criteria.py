"""What a choice of η and ε is scored by: the paper's three GCV criteria, and held-out error."""

from collections.abc import Sequence
from math import prod

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.solvers.multilinear import project, row_products, unfold
from ntsdr_scale.solvers.paper.exact import ExactProblem
from ntsdr_scale.solvers.paper.forms import Fit, Ridges
from ntsdr_scale.solvers.paper.landmark import LandmarkProblem
from ntsdr_scale.solvers.solution import Directions, Form

Problem = LandmarkProblem | ExactProblem
_BLOCK_VALUES = 2**20


def predictors(features: Sequence[Array], slot_means: Sequence[Array], directions: Directions) -> Array:
    """Return the predictors (n, n_predictors) of ``features`` (n, r, m_j), in blocks of rows and in their dtype."""
    (n, rank, _), dtype = features[0].shape, np.result_type(np.float32, *features)
    factors = [factor.astype(dtype, copy=False) for factor in directions.factors]
    offsets = [(means @ factor).astype(dtype) for means, factor in zip(slot_means, factors, strict=True)]
    mixing = None if directions.mixing is None else directions.mixing.astype(dtype)
    sizes = [factor.shape[1] for factor in factors]
    width = rank * sizes[0] if directions.paired else prod(sizes[:-1]) * max(rank, sizes[-1])
    step, blocks = max(16, _BLOCK_VALUES // width), []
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
    return _penalised(regression_error, problem, eta, problem.count * problem.rank)


def gcv_epsilon(problem: Problem, operator_norm: float, fit: Fit, form: Form, epsilon: Ridges) -> float:
    """Return GCV_T or GCV_CP = E_n ‖s(Y) − fit‖² / [(r (n − 1))^M − Π_j tr G_j G_j(ε)⁻¹]².

    Summed over the samples, ‖s‖² is ``operator_norm``, and ⟨s, fit⟩ is the squared norm of the core.
    """
    grams = problem.function_grams(fit, epsilon)
    weighted = fit.core @ np.prod(grams, axis=0) if form == "cp" else project(fit.core, grams)
    error = operator_norm - 2 * fit.energies.sum() + np.vdot(weighted, fit.core)
    return _penalised(float(error) / problem.count, problem, epsilon, (problem.count - 1) * problem.rank)


def _penalised(error: float, problem: Problem, ridges: Ridges, dimension: float) -> float:
    traces = [(w / (w + ridge * w.max())).sum() for w, ridge in zip(problem.eigenvalues, ridges, strict=True)]
    return float(error / (float(dimension) ** len(traces) - prod(traces)) ** 2)
