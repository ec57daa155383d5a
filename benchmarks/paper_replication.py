"""One replication of the paper's simulation study: draw, fit every method on the training samples, and score."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ntsdr_scale import CPNTSDR, TuckerNTSDR
from ntsdr_scale.arrays import Array, row_products
from ntsdr_scale.study.baselines import GSIR, KSIR
from ntsdr_scale.study.metrics import distance_correlation
from ntsdr_scale.study.simulation import Simulation, simulate

SETTINGS, DESIGNS = ("I", "II", "III", "IV"), ("A", "B", "C")
N_TEST = 100
SOLVERS: dict[str, dict[str, Any]] = {
    "refined": {},
    "paper": {"solver": "paper"},
    "whole": {"solver": "paper", "centering": "whole"},
}
BASELINES = {"GSIR": GSIR, "KSIR": KSIR}
METHODS = (*SOLVERS, *BASELINES)
BANDWIDTHS, RIDGES = (0.02, 0.1, 0.5), np.logspace(-2, 3, 11)


class Cell(NamedTuple):
    setting: str
    design: str
    n: int
    side: int

    @property
    def name(self) -> str:
        return "-".join(map(str, self))


def replicate(cell: Cell, replication: int, variant: str, methods: Sequence[str] = METHODS) -> dict[str, float]:
    """Return the distance correlations on the test samples, under keys like "response refined CP"."""
    rng = np.random.default_rng([SETTINGS.index(cell.setting), DESIGNS.index(cell.design), *cell[2:], replication])
    truth = simulate(cell.setting, cell.design, cell.n + N_TEST, (cell.side,) * 2, variant=variant, random_state=rng)
    train, test = slice(cell.n), slice(cell.n, None)
    true_terms = truth.terms[cell.n * cell.side :]
    scores = {"response true signal": distance_correlation(truth.signal[test], truth.y[test])}
    for names, model in fitted_methods(truth, train, replication, methods):
        predictors = model.transform(truth.X)
        fitted = kernel_regression(predictors[train], truth.y[train], predictors[test])
        found = {
            "response": distance_correlation(fitted, truth.y[test]),
            "predictors": distance_correlation(predictors[test], truth.predictors[test]),
        }
        if isinstance(model, TuckerNTSDR | CPNTSDR):
            found["structure"] = distance_correlation(estimated_terms(model, truth.X[test]), true_terms)
        scores |= {f"{measure} {name}": value for name in names for measure, value in found.items()}
    return scores


def fitted_methods(
    truth: Simulation, train: slice, seed: int, methods: Sequence[str]
) -> Iterator[tuple[list[str], Any]]:
    """Yield each model with the names that it stands for. Of the truth, the models are told only the sizes."""
    X, y, size = truth.X[train], truth.y[train], truth.sizes[0]
    for solver in (name for name in SOLVERS if name in methods):
        tucker = TuckerNTSDR(truth.sizes, **SOLVERS[solver], random_state=seed).fit(X, y)
        if size == 1:  # the two forms are then one model
            yield [f"{solver} Tucker", f"{solver} CP"], tucker
            continue
        yield [f"{solver} Tucker"], tucker
        # The refined search does not depend on the form, so it need not be run again.
        searched = tucker.params_ | {"tuning": None} if solver == "refined" else {}
        yield (
            [f"{solver} CP"],
            CPNTSDR(**searched | {"n_components": size}, **SOLVERS[solver], random_state=seed).fit(X, y),
        )
    for name in (name for name in BASELINES if name in methods):
        yield [name], BASELINES[name](truth.predictors.shape[1], exact=True, random_state=seed).fit(X, y)


def kernel_regression(predictors: Array, y: Array, new_predictors: Array) -> Array:
    """Predict by kernel ridge regression on the d standardised predictors, chosen by leave-one-out error.

    The kernel is (aᵀb) / d + exp(−bandwidth ‖a − b‖² / d).
    """
    n, spread = len(y), predictors.std(axis=0)
    points = np.vstack([predictors, new_predictors]) - predictors.mean(axis=0)
    points /= np.where(spread > 0, spread, 1) * np.sqrt(len(spread))
    linear, distances = points @ points[:n].T, cdist(points, points[:n], "sqeuclidean")
    fits = []
    for bandwidth in BANDWIDTHS:
        kernel = linear + np.exp(-bandwidth * distances)
        values, vectors = np.linalg.eigh(kernel[:n])
        for ridge in RIDGES:
            weights = vectors @ ((y - y.mean()) @ vectors / (values + ridge))
            left_out_errors = weights / (vectors**2 @ (1 / (values + ridge)))
            fits.append((left_out_errors @ left_out_errors, y.mean() + kernel[n:] @ weights))
    return min(fits, key=lambda fit: fit[0])[1]


def estimated_terms(model: TuckerNTSDR | CPNTSDR, X: Array) -> Array:
    """Return weight_i f_k(u_i) g_l(v_i) in the layout of ``Simulation.terms``. A dropped component's row is zero."""
    vectors, weights = model.mode_vectors(X)
    products = []
    for sign in (1, -1) if model.params_["sign"] == "symmetric" else (1,):
        f, g = (model.mode_functions(mode, sign * each) for mode, each in enumerate(vectors))
        products.append(f * g if isinstance(model, CPNTSDR) else row_products([f, g]))
    terms = weights[..., None] * np.mean(products, axis=0)
    terms = np.pad(terms, [(0, 0), (0, min(X.shape[1:]) - terms.shape[1]), (0, 0)])
    return terms.reshape(-1, terms.shape[2])
