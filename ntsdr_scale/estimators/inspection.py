"""What a fitted estimator tells about itself."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.model.solution import Solution
from ntsdr_scale.sources.arrays import Source
from ntsdr_scale.sources.values import check_in_range, real_numbers

SOLVED_ATTRIBUTES = ("params_", "ridge_path_", "spectrum_", "n_components_", "n_iter_")


class InspectionMixin:
    @property
    def _fitted(self) -> Model:
        raise NotImplementedError

    def _samples(self, X: Any) -> Source:
        raise NotImplementedError

    def _solution(self) -> Solution:
        """A model that cannot be solved yet lacks the attribute: this error is a ValueError and an AttributeError."""
        try:
            return self._fitted.solution
        except ValueError as error:
            raise NotFittedError(str(error)) from None

    @property
    def params_(self) -> dict[str, Any]:
        """What each "auto" became. Given back as parameters, with the same seed, they give the same model."""
        model = self._fitted
        solution, goal = self._solution(), model.goal
        eta: Any = goal.eta
        if solution.ridge_path is not None:
            eta = float(solution.ridge_path[solution.ridge_path[:, 1].argmin(), 0])
        found = model.settings | {"n_components": solution.n_components, "eta": eta, "epsilon": goal.epsilon}
        found |= {"max_iter": goal.max_iter, "tol": goal.tol}
        if found["landmarks"] == "given":
            found["landmarks"] = tuple(basis.landmarks.copy() for basis in model.recipe.feature_map.bases)
        return found

    @property
    def candidates_(self) -> pd.DataFrame:
        """The settings that the search tried, a row each, with their held-out ``score`` and which was ``chosen``."""
        return pd.DataFrame(self._fitted.candidates)

    @property
    def ridge_path_(self) -> pd.DataFrame:
        """The refined solver's generalised cross-validation ``score`` along ``eta``; empty for the paper solver."""
        return pd.DataFrame(self._solution().ridge_path, columns=["eta", "score"], copy=True)

    @property
    def spectrum_(self) -> Array:
        """Each predictor's share of the whole signal, (n_predictors,). The sum is the share that the model keeps."""
        return self._solution().spectrum.copy()

    @property
    def n_components_(self) -> int | tuple[int, ...]:
        return self._solution().n_components

    @property
    def n_iter_(self) -> int:
        """The rounds of the alternating updates."""
        return self._solution().rounds

    @property
    def n_samples_seen_(self) -> int:
        statistics = self._fitted.statistics
        return 0 if statistics is None else statistics.n_rows

    @property
    def classes_(self) -> Array:
        """The sorted labels."""
        statistics = self._fitted.statistics
        if statistics is None or statistics.classes is None:
            raise AttributeError("This model has no classes: its response is continuous, or it has seen no samples.")
        return statistics.classes.copy()

    @property
    def modes_(self) -> list[dict[str, Any]] | None:
        """Each mode's name, with its labels or values, where the training store had them."""
        return self._fitted.modes

    def mode_vectors(self, X: Any) -> tuple[list[Array], Array]:
        """Return the vectors that enter the kernel, one (n, rank, n_entries) a mode, and each component's weight.

        A predictor is, up to its mean and scale, ``sum_i weight_i f(u_i) g(v_i)``. The weights (n, rank) are 1
        under root scaling, and the strengths under unit scaling.
        """
        feature_map, source = self._fitted.recipe.feature_map, self._samples(X)
        rows = range(len(source))
        samples = real_numbers(source.read(0, len(rows)), rows, source.name)
        check_in_range(samples, rows, source.name, feature_map)
        components = feature_map.components(samples)
        vectors, gains = components.mode_vectors("first", feature_map.scaling)
        return vectors, np.ones(components.strengths.shape) if gains is None else gains ** len(vectors)

    def mode_functions(self, mode: int, vectors: Any) -> Array:
        """Return a mode's functions, (..., n_functions), at ``vectors`` (..., n_entries) as they enter the kernel.

        The stretched form has no factors; the refined solver then gives the functions that its predictors draw on most.
        """
        functions = self._fitted.solution.functions
        if not isinstance(mode, int | np.integer) or not -len(functions) <= mode < len(functions):
            raise ValueError(f"mode={mode!r} does not exist. The samples have modes 0 to {len(functions) - 1}.")
        basis, vectors = functions[mode], np.asanyarray(vectors)
        length = basis.landmarks.shape[1]
        if vectors.shape[-1:] != (length,):
            raise ValueError(
                f"vectors has shape {vectors.shape}, but mode {mode} takes (..., {length}). Check the mode."
            )
        flat = vectors.reshape(-1, length)
        flat = real_numbers(flat, range(len(flat)), "vectors").astype(np.float64)
        values = np.empty((len(flat), basis.widths[0]))
        for rows in row_slices(len(flat), len(basis.landmarks)):
            values[rows] = sum(basis.features(flat[rows]))
        return values.reshape(*vectors.shape[:-1], basis.widths[0])
