"""An estimator's fitted attributes and its display. Displaying it starts no solve and shows no secret."""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from ntsdr_scale._runtime.redaction import hide_options
from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import AxisNames, FeatureMap
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.model.solving import solver_inputs
from ntsdr_scale.sample_spec import SampleSpec
from ntsdr_scale.solvers.moments import Moments
from ntsdr_scale.solvers.solution import Solution
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.values import check_in_range, real_numbers
from ntsdr_scale.tuning.options import optional_parameters

if TYPE_CHECKING:
    import pandas as pd


SOLVED_ATTRIBUTES = (
    "params_",
    "ridge_path_",
    "spectrum_",
    "n_components_",
    "n_iter_",
    "dimensions_",
    "evidence_shares_",
    "extrapolated_targets_",
)


class _SecretOptions(dict[str, object]):
    """These hide their values wherever they are shown, as by a pipeline or a grid search around the estimator."""

    def __repr__(self) -> str:
        return repr(hide_options(self))


class InspectionMixin(BaseEstimator):
    """The fitted attributes."""

    _model: Model
    _input_shape: tuple[int, ...]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    @property
    def _fitted(self) -> Model:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        return self._model

    if TYPE_CHECKING:

        def new_samples(self, X: Any) -> Collection: ...

    def _loadings(self) -> Array | None:
        """Return the linear map from the predictors to what is predicted, if anything is."""
        return None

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
        solution = self._solution()
        settings = model.solve_settings
        eta = settings.eta if solution.eta is None else solution.eta
        found: dict[str, Any] = {"decomposition": model.decomposition, **dict.fromkeys(optional_parameters())}
        found |= model.map_settings.params() | model.response_settings
        found |= {"dtype": model.recipe.feature_map.dtype, "n_components": solution.n_components, "eta": eta}
        found |= {"epsilon": settings.epsilon, "max_iter": settings.max_iter, "tol": settings.tol}
        return found | model.recipe.accumulator.params()

    @property
    def candidates_(self) -> "pd.DataFrame":
        """The settings that the search tried, a row each, with their held-out ``score`` and which was ``chosen``."""
        import pandas as pd

        return pd.DataFrame(self._fitted.candidates)

    @property
    def dimensions_(self) -> "pd.DataFrame":
        """The sizes that ``n_components="auto"`` tried, a row each; empty if it did not compare any.

        ``loss`` is the held-out loss, relative to that with no predictor, which is the first row. ``standard_error`` is
        that of its difference from the lowest, and ``chosen`` marks the size in use.
        """
        import pandas as pd

        return pd.DataFrame(self._solution().dimensions, columns=["n_components", "loss", "standard_error", "chosen"])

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
    def evidence_shares_(self) -> dict[str, float]:
        """Each joined decomposition's share of the variance of the scores, or a reducer's predictors; else empty."""
        readout = self._solution().readout
        sums = self._fitted.statistics and self._fitted.statistics.sums
        if not self.feature_map_.parts or not isinstance(sums, Moments):
            return {}
        return readout.part_shares(sums.covariances().ff, self._loadings())

    @property
    def n_components_(self) -> int | tuple[int, ...]:
        """The number of predictors, or for the Tucker form of functions per mode."""
        return self._solution().n_components

    @property
    def n_iter_(self) -> int:
        """The rounds of the alternating updates."""
        return self._solution().rounds

    @property
    def n_samples_seen_(self) -> int:
        """The number of training rows."""
        statistics = self._fitted.statistics
        return 0 if statistics is None else statistics.n_rows

    @property
    def n_outliers_(self) -> int:
        """The number of training samples that were down-weighted as outliers. Formats 1 and 2 did not count them."""
        statistics = self._fitted.statistics
        return 0 if statistics is None else statistics.n_outliers

    @property
    def n_effective_(self) -> float:
        """The number of distinct, equally weighted samples that the training rows are worth."""
        model = self._fitted
        if model.statistics is None:
            return 0.0
        if model.statistics.sums is None and model.statistics.reservoir is not None:
            return float(len(model.statistics.reservoir.distinct().y))
        return float(solver_inputs(model.recipe, model.statistics).count or model.statistics.n_rows)

    @property
    def centers_groups_(self) -> bool:
        """Whether each group's mean is removed, so that new samples need their groups."""
        return self._fitted.recipe.centers_groups

    @property
    def covariate_names_(self) -> list[str]:
        """The names of the covariates that the fit adjusted for."""
        adjustment = self._fitted.recipe.adjustment
        return [] if adjustment is None else list(adjustment.offsets)

    @property
    def can_score_novelty_(self) -> bool:
        """Whether ``novelty`` works: not with the paper solver, nor for a reducer of format version 1 or 2."""
        return self._fitted.can_score_novelty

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
        return self._fitted.metadata.axes

    @property
    def reading_(self) -> dict[str, Any] | None:
        """How ``ingest`` read the training files, where that is known."""
        return self._fitted.metadata.reading

    @property
    def held_out_(self) -> dict[str, Any] | None:
        """The held-out score that ``ntsdr fit`` found; None for other models, and once this one has changed."""
        return self._fitted.metadata.held_out

    @property
    def knows_training_data_(self) -> bool:
        """Whether ``was_fitted_on`` can tell: a model of format version 1 cannot."""
        return self._fitted.metadata.fingerprint is not None

    @property
    def sample_shape_(self) -> tuple[int, ...]:
        """The shape of one sample in the training X."""
        _ = self._fitted
        return self._input_shape

    @property
    def sample_spec_(self) -> SampleSpec:
        """What the model takes a sample to be: an image, a series, a volume or a plain tensor, with its axes."""
        feature_map = self.feature_map_
        rate = self._fitted.map_settings.params().get("sampling_rate")
        rate = rate if isinstance(rate, int | float) and rate != 1 else None  # 1 stands for an unknown rate
        return feature_map.interpret(SampleSpec.infer(feature_map.sample_shape, self.modes_, sampling_rate=rate))

    @property
    def response_shape_(self) -> tuple[int, ...]:
        """The shape of one sample's y."""
        return self._fitted.metadata.response_shape

    @property
    def feature_map_(self) -> FeatureMap[Any]:
        """The map from a sample to its features, which says too what each mode stands for."""
        return self._fitted.recipe.feature_map

    def mode_vectors(self, X: Any) -> tuple[list[Array], Array]:
        """Return each term's vectors as they enter the kernel.

        Up to its mean and scale, a Tucker or CP predictor is ``sum_i weight_i f(u_i) g(v_i)``.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            Samples of the training shape. They are read into memory.

        Returns
        -------
        vectors : list of ndarray of shape (n_samples, n_terms, n_entries)
            One array per mode.
        weights : ndarray of shape (n_samples, n_terms)
            For the SVD, 1 under root scaling and the singular values under unit scaling.
        """
        feature_map = self.feature_map_
        source = self.new_samples(X).X
        rows = range(len(source))
        samples = real_numbers(source.read(0, len(rows)), rows, source.name)
        check_in_range(samples, rows, source.name, feature_map)
        return feature_map.mode_vectors(samples)

    def mode_functions(self, mode: int, vectors: ArrayLike) -> Array:
        """Evaluate a mode's fitted functions.

        The stretched form has no factors; the refined solver then gives the functions that its predictors draw on most.

        Parameters
        ----------
        mode : int
            The mode, counted from 0.
        vectors : array-like of shape (..., n_entries)
            Vectors as they enter the kernel, such as those of ``mode_vectors``.

        Returns
        -------
        values : ndarray of shape (..., n_functions)
        """
        functions = self._fitted.solution.functions
        order = len(functions.factors)
        if not isinstance(mode, int | np.integer) or not -order <= mode < order:
            raise ValueError(f"mode={mode!r} does not exist. The feature map has modes 0 to {order - 1}.")
        length = functions.feature_map.n_entries(mode % order)
        vectors = np.asanyarray(vectors)
        if vectors.shape[-1:] != (length,):
            raise ValueError(
                f"vectors has shape {vectors.shape}, but mode {mode} takes (..., {length}). Check the mode."
            )
        flat = vectors.reshape(-1, length)
        values = functions(mode % order, real_numbers(flat, range(len(flat)), "vectors").astype(np.float64))
        return values.reshape(*vectors.shape[:-1], values.shape[1])

    def __setattr__(self, name: str, value: object) -> None:
        secret = name == "storage_options" and type(value) is dict
        super().__setattr__(name, _SecretOptions(value) if secret else value)  # type: ignore[call-overload]

    def __dir__(self) -> list[str]:
        """Leave out what would start a solve: scikit-learn reads every listed attribute, as does its HTML display."""
        hidden = SOLVED_ATTRIBUTES if self._awaits_solve() else ()
        return [name for name in object.__dir__(self) if name not in hidden and hasattr(self, name)]

    def _repr_mimebundle_(self, **options: object) -> dict[str, str]:
        return dict(super(InspectionMixin, self._for_notebook())._repr_mimebundle_(**options))

    @property
    def _repr_html_(self) -> Callable[[], str]:
        return super(InspectionMixin, self._for_notebook())._repr_html_

    def _for_notebook(self) -> "InspectionMixin":
        """A notebook lists the predictors' names too, and their number needs the solve."""
        shown = copy.copy(self)
        if self._awaits_solve():
            shown.get_feature_names_out = lambda: None
        return shown

    def _awaits_solve(self) -> bool:
        return self.__sklearn_is_fitted__() and self._model.solved is None
