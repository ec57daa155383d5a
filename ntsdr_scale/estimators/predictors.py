"""A classifier and a regressor: a reducer with a small head."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.special import log_softmax, softmax
from sklearn.base import ClassifierMixin, RegressorMixin, clone
from sklearn.exceptions import DataConversionWarning
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.applying import Application
from ntsdr_scale.engine.scheduling import reduce_on_cluster
from ntsdr_scale.estimators.base import Column, Samples, StreamingEstimator
from ntsdr_scale.estimators.reducers import Reducer, Seed, StretchedNTSDR
from ntsdr_scale.features.readout import Readout
from ntsdr_scale.robust.outliers import OutlierFilter
from ntsdr_scale.solvers.heads import KernelRidgeHead, LDAHead
from ntsdr_scale.solvers.solution import Form
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.scan import has_classes, has_fractions, scan_response
from ntsdr_scale.sources.values import responses

if TYPE_CHECKING:
    import dask.array as da


def _default_reducer() -> Reducer:
    return StretchedNTSDR(decomposition="auto", random_state=0)


class Predictor(StreamingEstimator):
    _has_head = True
    _response: str

    def __init__(self, reducer: Reducer | None = None, *, random_state: Seed = None):
        self.reducer = reducer
        self.random_state = random_state

    @property
    def reducer_(self) -> Reducer:
        """The fitted reducer."""
        model, reducer = self._fitted, clone(self.given_reducer()).set_params(**self._overrides())
        return reducer._adopt(model, self._input_shape, getattr(self, "feature_names_in_", None))

    @property
    def form(self) -> Form:
        return self.given_reducer().form

    def given_reducer(self) -> Reducer:
        """Return the parameter ``reducer``, or the default that None stands for."""
        if self.reducer is None:
            return _default_reducer()
        if not isinstance(self.reducer, Reducer):
            raise TypeError(f"reducer must be a TuckerNTSDR, CPNTSDR or StretchedNTSDR, not {self.reducer!r}.")
        return self.reducer

    def reducer_params(self) -> dict[str, Any]:
        return self.given_reducer().reducer_params() | self._overrides()

    def set_params(self, **params: Any) -> Self:
        """A parameter such as ``reducer__rank`` reaches the default reducer too."""
        if params.get("reducer", self.reducer) is None and any(name.startswith("reducer__") for name in params):
            params["reducer"] = _default_reducer()
        return super().set_params(**params)

    def explain_scores(self, X: Samples, *, lazy: bool | None = None) -> "Array | da.Array":
        """Return ``explain`` for what is predicted, (n, n_classes or n_targets, ...).

        For a classifier it is exact: the parts of each class's score, less the mean score of all classes. For a
        regressor it is that of the linear function of the predictors that is nearest to each estimate.
        """
        return self._explained(X, self._loadings(), lazy)

    def _loadings(self) -> Array:
        raise NotImplementedError

    def _overrides(self) -> dict[str, Any]:
        return {"response": self._response} | ({} if self.random_state is None else {"random_state": self.random_state})

    def _set_components(self, n_components: object) -> Self:
        return self.set_params(reducer=clone(self.given_reducer()).set_params(n_components=n_components))

    def _apply(self, X: Samples, finish: Callable[[Array], Array], lazy: bool) -> "Array | da.Array":
        application = self._application(X, finish)
        return application.lazy() if lazy else application.compute()

    def _truth(self, data: Collection, y: Column, sample_weight: Column) -> tuple[Array, Array | None]:
        data = self._collection(data, y, None, sample_weight)
        classes = has_classes(data, self._response)
        assert data.y is not None
        scan_response(data, classes, reduce_on_cluster)
        rows = range(len(data))
        weights = None if data.weights is None else data.weights.read(0, len(data)).astype(np.float64)
        if weights is not None and not weights.any():
            raise ValueError("All sample weights are zero. Give some samples a positive weight.")
        return responses(data.y.read(0, len(data)), rows, data.y.name, classes), weights


class NTSDRClassifier(ClassifierMixin, Predictor):
    """NTSDR followed by linear discriminant analysis, fitted in the same single pass.

    Parameters
    ----------
    reducer : TuckerNTSDR, CPNTSDR, StretchedNTSDR or None
        It holds every setting. None is ``StretchedNTSDR(decomposition="auto", random_state=0)``.
    random_state : int, numpy generator or None
        If given, it takes the place of the reducer's.
    """

    _response, _stored_name = "classes", "NTSDRClassifier"

    def predict(self, X: Samples, *, lazy: bool = False) -> "Array | da.Array":
        """Return the likeliest label of each sample."""
        return self._apply(X, self._decision("label"), lazy)

    def predict_proba(self, X: Samples, *, lazy: bool = False) -> "Array | da.Array":
        """Return (n, n_classes) probabilities, in the order of ``classes_``."""
        return self._apply(X, self._decision("probability"), lazy)

    def predict_log_proba(self, X: Samples, *, lazy: bool = False) -> "Array | da.Array":
        """Return the logarithm of ``predict_proba``."""
        return self._apply(X, self._decision("log probability"), lazy)

    def decision_function(self, X: Samples, *, lazy: bool = False) -> "Array | da.Array":
        """Return (n, n_classes) scores, or for two classes the (n,) log odds of the second."""
        return self._apply(X, self._decision("score"), lazy)

    def predict_blocks(self, X: Samples) -> Iterator[tuple[slice, Array]]:
        """Yield the rows of X in order, a block at a time, each with its (n, n_classes) log probabilities."""
        return self._application(X, self._decision("log probability")).stream()

    def score(self, X: Samples, y: Column = None, sample_weight: Column = None) -> float:
        """Return the accuracy. With a store, ``y`` may be left out."""
        data = self.new_samples(X)
        truth, weights = self._truth(data, y, sample_weight)
        given, known = truth[:1].tolist()[0], self.classes_.tolist()[0]
        if any(isinstance(given, kind) != isinstance(known, kind) for kind in (str, bytes)):
            raise ValueError(f"y has labels such as {given!r}, but the classes are like {known!r}. Give that type.")
        return float(np.average(truth == self.predict(data), weights=weights))

    def _loadings(self) -> Array:
        weights = self._decision("score").head.weights
        return weights - weights.mean(axis=1, keepdims=True)

    def _decision(self, kind: str) -> "_Decision":
        head = self._fitted.solution.head
        assert isinstance(head, LDAHead)
        return _Decision(head, self.classes_, kind)

    def training_samples(
        self, X: Samples, y: Column = None, groups: Column = None, sample_weight: Column = None
    ) -> Collection:
        data = super().training_samples(X, y, groups, sample_weight)
        if data.y is not None and data.y.shape[1:] == (1,):
            message = (
                "A column-vector y was passed when a 1d array was expected. Its one column is taken as the labels."
            )
            warnings.warn(message, DataConversionWarning, stacklevel=3)
        if data.y is not None and math.prod(data.y.shape[1:]) > 1:
            raise ValueError(
                f"{data.y.name} has shape {data.y.shape}, but class labels are one a sample. For one-hot columns pass "
                "y.argmax(axis=1). For several labels a sample, fit a classifier for each column, or use "
                "NTSDRRegressor on columns of 0 and 1."
            )
        if has_fractions(data, reduce_on_cluster):
            raise ValueError(
                "Unknown label type: y is continuous, but a classifier needs classes. "
                "Use NTSDRRegressor, or give integers or text."
            )
        return data


class NTSDRRegressor(RegressorMixin, Predictor):
    """NTSDR followed by a kernel regression, since the predictors are sufficient only up to a link.

    It takes the parameters of ``NTSDRClassifier``, and a y with one column or several.
    """

    _response, _stored_name = "continuous", "NTSDRRegressor"

    def predict(self, X: Samples, *, lazy: bool = False) -> "Array | da.Array":
        """Return (n,) or (n, n_targets), as y was."""
        application = self._estimating(X, self.response_shape_)
        return application.lazy() if lazy else application.compute()

    def predict_blocks(self, X: Samples) -> Iterator[tuple[slice, Array]]:
        """Yield the rows of X in order, a block at a time, each with its (n, n_targets) estimates."""
        return self._estimating(X, (math.prod(self.response_shape_),)).stream()

    def score(self, X: Samples, y: Column = None, sample_weight: Column = None) -> float:
        """Return R squared. With a store, ``y`` may be left out."""
        data = self.new_samples(X)
        truth, weights = self._truth(data, y, sample_weight)
        unit = np.ldexp(1.0, np.frexp(np.abs(truth).max(axis=0))[1] - 1)  # the squares neither overflow nor vanish
        estimates = self.predict(data).reshape(len(truth), -1)
        if estimates.shape != truth.shape:
            raise ValueError(f"y has {truth.shape[1]} columns, but the model predicts {estimates.shape[1]}. Check y.")
        return float(r2_score(truth / unit, estimates / unit, sample_weight=weights))

    def _loadings(self) -> Array:
        statistics = self._fitted.statistics
        assert statistics is not None and statistics.kept is not None
        predictors = self._fitted.solution.readout(statistics.kept.terms)
        estimates = self._estimate((-1,)).of_predictors(predictors)
        return np.linalg.lstsq(predictors - predictors.mean(axis=0), estimates - estimates.mean(axis=0), 1e-8)[0]

    def _estimating(self, X: Samples, shape: tuple[int, ...]) -> Application:
        return self._applying(X, self._estimate(shape), np.zeros((1, *shape)))

    def _estimate(self, shape: tuple[int, ...]) -> "_Estimate":
        head, response_map = self._fitted.solution.head, self._fitted.recipe.response_map
        assert isinstance(head, KernelRidgeHead) and response_map is not None
        return _Estimate(
            self._fitted.solution.readout,
            self._fitted.recipe.screen,
            head,
            response_map.mean,
            response_map.scale,
            shape,
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


@dataclass(frozen=True, eq=False)
class _Decision:
    head: LDAHead
    classes: Array
    kind: str

    def __call__(self, predictors: Array) -> Array:
        scores = self.head(predictors)
        if self.kind == "label":
            return self.classes[scores.argmax(axis=1)]
        if self.kind == "score":
            return scores[:, 1] - scores[:, 0] if len(self.classes) == 2 else scores
        return softmax(scores, axis=1) if self.kind == "probability" else log_softmax(scores, axis=1)


@dataclass(frozen=True, eq=False)
class _Estimate:
    readout: Readout
    screen: OutlierFilter | None
    head: KernelRidgeHead
    mean: Array
    scale: Array
    shape: tuple[int, ...]

    def __call__(self, samples: Array) -> Array:
        terms = self.readout.feature_map.terms(samples)
        return self.of_predictors(
            self.readout(terms), self.readout.feature_map.linear_sketch(terms) if self.head.trends else None
        )

    def of_predictors(self, predictors: Array, signatures: Array | None = None) -> Array:
        return (self.head(predictors, signatures) * self.scale + self.mean).reshape(len(predictors), *self.shape)
