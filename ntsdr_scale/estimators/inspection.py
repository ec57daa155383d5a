"""What a fitted estimator tells about itself."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import NotFittedError

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import AxisNames, FeatureMap
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.solvers.solution import Solution
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.values import check_in_range, real_numbers
from ntsdr_scale.tuning.options import optional_parameters

if TYPE_CHECKING:
    import pandas as pd


class InspectionMixin:
    _input_shape: tuple[int, ...]

    @property
    def _fitted(self) -> Model:
        raise NotImplementedError

    def new_samples(self, X: Any) -> Collection:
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
        solution, settings = self._solution(), model.solve_settings
        eta: object = settings.eta
        if solution.ridge_path is not None:
            eta = float(solution.ridge_path[solution.ridge_path[:, 1].argmin(), 0])
        found: dict[str, Any] = {"decomposition": model.decomposition, **dict.fromkeys(optional_parameters())}
        found |= model.map_settings.params() | model.response_settings
        found |= {"dtype": model.recipe.feature_map.dtype, "n_components": solution.n_components, "eta": eta}
        found |= {"epsilon": settings.epsilon, "max_iter": settings.max_iter, "tol": settings.tol}
        return found | model.recipe.summation.params()

    @property
    def candidates_(self) -> "pd.DataFrame":
        """The settings that the search tried, a row each, with their held-out ``score`` and which was ``chosen``."""
        import pandas as pd

        return pd.DataFrame(self._fitted.candidates)

    @property
    def ridge_path_(self) -> "pd.DataFrame":
        """The refined solver's generalised cross-validation ``score`` along ``eta``; empty for the paper solver."""
        import pandas as pd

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
    def modes_(self) -> AxisNames | None:
        """Each axis's name, with its labels or values, where the training data had them."""
        return self._fitted.origin.axes

    @property
    def reading_(self) -> dict[str, Any] | None:
        """How ``ingest`` read the training files, where that is known."""
        return self._fitted.origin.reading

    @property
    def held_out_(self) -> dict[str, Any] | None:
        """The held-out score that ``ntsdr fit`` found; None for other models, and once this one has changed."""
        return self._fitted.origin.held_out

    @property
    def knows_training_data_(self) -> bool:
        """Whether ``was_fitted_on`` can tell: a model of format version 1 cannot."""
        return self._fitted.origin.marks is not None

    @property
    def sample_shape_(self) -> tuple[int, ...]:
        """The shape of one sample in the training X."""
        _ = self._fitted
        return self._input_shape

    @property
    def response_shape_(self) -> tuple[int, ...]:
        """The shape of one sample's y."""
        return self._fitted.origin.response_shape

    @property
    def feature_map_(self) -> FeatureMap[Any]:
        """The map from a sample to its features, which says too what each mode stands for."""
        return self._fitted.recipe.feature_map

    def mode_vectors(self, X: Any) -> tuple[list[Array], Array]:
        """Return the vectors that enter the kernel, one (n, n_terms, n_entries) a mode, and each term's weight.

        A predictor is, up to its mean and scale, ``sum_i weight_i f(u_i) g(v_i)``. For the SVD the weights
        (n, rank) are 1 under root scaling, and the strengths under unit scaling.
        """
        feature_map, source = self.feature_map_, self.new_samples(X).X
        rows = range(len(source))
        samples = real_numbers(source.read(0, len(rows)), rows, source.name)
        check_in_range(samples, rows, source.name, feature_map)
        return feature_map.mode_vectors(samples)

    def mode_functions(self, mode: int, vectors: ArrayLike) -> Array:
        """Return a mode's functions, (..., n_functions), at ``vectors`` (..., n_entries) as they enter the kernel.

        The stretched form has no factors; the refined solver then gives the functions that its predictors draw on most.
        """
        functions = self._fitted.solution.functions
        order = len(functions.factors)
        if not isinstance(mode, int | np.integer) or not -order <= mode < order:
            raise ValueError(f"mode={mode!r} does not exist. The samples have modes 0 to {order - 1}.")
        length, vectors = functions.feature_map.n_entries(mode % order), np.asanyarray(vectors)
        if vectors.shape[-1:] != (length,):
            raise ValueError(
                f"vectors has shape {vectors.shape}, but mode {mode} takes (..., {length}). Check the mode."
            )
        flat = vectors.reshape(-1, length)
        values = functions(mode % order, real_numbers(flat, range(len(flat)), "vectors").astype(np.float64))
        return values.reshape(*vectors.shape[:-1], values.shape[1])
