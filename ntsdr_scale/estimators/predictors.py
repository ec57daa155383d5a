"""A classifier and a regressor: a reducer with a small head."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.special import log_softmax, softmax
from sklearn.base import ClassifierMixin, RegressorMixin, clone
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import Tags

from ntsdr_scale.arrays import Array
from ntsdr_scale.decompositions import DecompositionLike
from ntsdr_scale.engine.scheduling import reduce_on_cluster
from ntsdr_scale.estimators.applying import Finish, with_novelty
from ntsdr_scale.estimators.base import Column, Samples, StreamingEstimator, as_array
from ntsdr_scale.estimators.reducers import Reducer, Seed, StretchedNTSDR
from ntsdr_scale.features.protocol import Terms
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.model.prediction import (
    ClassWeight,
    Prediction,
    check_class_weight,
    comparable_labels,
    label_text,
    pool_groups,
)
from ntsdr_scale.parameters import FLAG
from ntsdr_scale.solvers.heads import LDAHead
from ntsdr_scale.solvers.nuisance import center_by_group
from ntsdr_scale.solvers.solution import Form
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.scan import has_classes, has_fractions, scan_response
from ntsdr_scale.sources.values import responses

if TYPE_CHECKING:
    import dask.array as da
    import pandas as pd

# Unless they are None, these replace the reducer's.
REDUCER_OPTIONS = (
    "decomposition",
    "capacity",
    "center_groups",
    "robust",
    "memory_limit",
    "verbose",
    "storage_options",
    "random_state",
)


def _default_reducer() -> Reducer:
    return StretchedNTSDR(decomposition="auto", random_state=0)


class Predictor(StreamingEstimator):
    """Base class of the classifier and the regressor."""

    _has_head = True
    _response: str
    reducer: Reducer | None

    @property
    def reducer_(self) -> Reducer:
        """The fitted reducer."""
        model = self._fitted
        reducer = clone(self.given_reducer()).set_params(**self._overrides())
        return reducer._adopt(model, self._input_shape, getattr(self, "feature_names_in_", None))

    @property
    def form(self) -> Form:
        """The form of the reduction: "tucker", "cp" or "stretched"."""
        return self.given_reducer().form

    def given_reducer(self) -> Reducer:
        """Return the parameter ``reducer``.

        Returns
        -------
        reducer : TuckerNTSDR, CPNTSDR or StretchedNTSDR
            The unfitted reducer, or the default that None stands for.
        """
        if self.reducer is None:
            return _default_reducer()
        if not isinstance(self.reducer, Reducer):
            raise TypeError(f"reducer must be a TuckerNTSDR, CPNTSDR or StretchedNTSDR, not {self.reducer!r}.")
        return self.reducer

    def reducer_params(self) -> dict[str, Any]:
        """Return the parameters by which the samples are reduced.

        Returns
        -------
        params : dict
            The reducer's parameters, with those that this estimator replaces.
        """
        return self.given_reducer().reducer_params() | self._overrides()

    def set_params(self, **params: Any) -> Self:
        """Set parameters. One such as ``reducer__rank`` reaches the default reducer too.

        Parameters
        ----------
        **params : dict
            The new values, by name.

        Returns
        -------
        self : object
            This estimator.
        """
        if params.get("reducer", self.reducer) is None and any(name.startswith("reducer__") for name in params):
            params["reducer"] = _default_reducer()
        return super().set_params(**params)

    def predict_blocks(
        self, X: Samples, *, groups: Column = None, novelty: bool = False
    ) -> Iterator[tuple[slice, Array]]:
        """Yield the predictions a block at a time, in order and in bounded memory.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            Samples of the training shape.
        groups : array-like of shape (n_samples,), default=None
            Needed with ``center_groups=True``.
        novelty : bool, default=False
            Add each sample's ``novelty`` as a last column.

        Yields
        ------
        rows : slice
            The block's rows of X.
        predictions : ndarray of shape (n_rows, n_classes or n_targets)
            A classifier's log probabilities, or a regressor's estimates.
        """
        prediction = self._prediction()
        finish = with_novelty(prediction.from_predictors, self._fitted) if novelty else prediction.from_predictors
        return self._applied(X, groups).results(finish, np.empty((0, prediction.width + novelty))).stream()

    def predict_groups(self, X: Samples, groups: Column = None) -> "pd.DataFrame":
        """Return one prediction for each group, such as a subject, a patient or a slide.

        A group's log probabilities, or estimates, are the mean of its samples'.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            Samples of the training shape.
        groups : array-like of shape (n_samples,), default=None
            Each sample's group. A store or files bring their own.

        Returns
        -------
        predictions : DataFrame
            A row per group, indexed by it: ``n_samples``, ``prediction``, and for a classifier ``probability_<class>``.
            Several targets give ``prediction_1``, ``prediction_2`` and so on.
        """
        import pandas as pd

        applied = self._applied(X, groups)
        if applied.data.groups is None:
            name = applied.data.X.name
            raise ValueError(f"{name} has no groups to predict for. Pass groups=, or ingest it with groups.")
        if self._fitted.recipe.centers_groups:
            raise ValueError(
                "With center_groups=True every group has the same mean predictors, so this model says nothing about a "
                "whole group. Fit one without center_groups."
            )
        sums = applied.group_sums(self._predict_step())
        pooled = pool_groups(sums.sums / sums.weights[:, None], self._response == "classes")
        columns = {"n_samples": sums.weights.astype(np.int64), **self._prediction_columns(pooled)}
        return pd.DataFrame(columns, index=pd.Index(sums.groups, name="group"))

    def explain_scores(self, X: Samples, *, groups: Column = None, lazy: bool | None = None) -> "Array | da.Array":
        """Return what each part of each sample adds to what is predicted.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            Samples of the training shape.
        groups : array-like of shape (n_samples,), default=None
            As for ``explain``.
        lazy : bool, default=None
            Return a dask array. By default the result is lazy unless X is in memory.

        Returns
        -------
        evidence : ndarray or dask array of shape (n_samples, n_classes or n_targets, ...)
            As ``explain``. For a classifier it is exact: the parts of each class's score, less the mean score of all
            classes. For a regressor it is that of the linear function of the predictors nearest to each estimate.
        """
        return self._explain(X, groups, self._loadings(), lazy)

    def _prediction_of(self, model: Model) -> Prediction:
        """Return the function from terms to predictions of a model, such as a fold's, under this head's options."""
        raise NotImplementedError

    def _prediction(self) -> Prediction:
        return self._prediction_of(self._fitted)

    def _predict_step(self) -> Finish:
        return self._prediction().from_predictors

    def _loadings(self) -> Array:
        raise NotImplementedError

    def _prediction_columns(self, predictions: Array) -> dict[str, Array]:
        raise NotImplementedError

    def _check_solution(self, model: Model) -> None:
        self._prediction_of(model)

    def _overrides(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in REDUCER_OPTIONS}
        return {"response": self._response} | {name: value for name, value in given.items() if value is not None}

    def _set_components(self, n_components: object) -> Self:
        return self.set_params(reducer=clone(self.given_reducer()).set_params(n_components=n_components))

    def _scored_blocks(
        self, data: Collection, y: Column, sample_weight: Column
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the truth, the weights and the predictions, a block at a time. All of y is checked first."""
        data = self._collection(data, y, None, sample_weight)
        classes = has_classes(data, self._response)
        assert data.y is not None
        scan_response(data, classes, reduce_on_cluster)
        total = 0.0
        for rows, predictions in self.predict_blocks(data):
            truth = responses(data.y.read(rows.start, rows.stop), range(rows.start, rows.stop), data.y.name, classes)
            weights = np.ones(len(truth))
            if data.weights is not None:
                weights = data.weights.read(rows.start, rows.stop).astype(np.float64)
            total += weights.sum()
            yield truth, weights, predictions
        if not total:
            raise ValueError("All sample weights are zero. Give some samples a positive weight.")


class NTSDRClassifier(ClassifierMixin, Predictor):
    """NTSDR followed by linear discriminant analysis, fitted in the same single pass.

    With no settings it chooses a decomposition, and that one's settings, on a pilot sample.

    Parameters
    ----------
    reducer : TuckerNTSDR, CPNTSDR or StretchedNTSDR, default=None
        Holds every setting of the reduction. None is ``StretchedNTSDR(decomposition="auto", random_state=0)``.
    decomposition : str, decomposition or list of them, default=None
        If given, replaces the reducer's.
    capacity : float, default=None
        If given, replaces the reducer's.
    center_groups : bool, default=None
        If given, replaces the reducer's.
    robust : bool, default=None
        If given, replaces the reducer's.
    class_weight : "balanced" or dict, default=None
        Factors on the class priors: "balanced" makes the priors equal. It changes only the head's intercepts, so
        ``set_params`` on a fitted classifier takes effect with no new fit.
    memory_limit : int or str, default=None
        If given, replaces the reducer's.
    verbose : bool, default=None
        If given, replaces the reducer's.
    storage_options : dict, default=None
        If given, replaces the reducer's.
    random_state : int or numpy generator, default=None
        If given, replaces the reducer's.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels.
    reducer_ : TuckerNTSDR, CPNTSDR or StretchedNTSDR
        The fitted reducer. Its fitted attributes, such as ``params_`` and ``n_outliers_``, are the classifier's too.

    See Also
    --------
    NTSDRRegressor : The same for numeric targets.
    evaluate : Cross-validated scores with intervals and p-values.

    References
    ----------
    Lin, Li and Xue, "Structure-Preserving Nonlinear Sufficient Dimension Reduction for Tensors", arXiv:2512.20057.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from ntsdr_scale import NTSDRClassifier
    >>> from ntsdr_scale.decompositions import Patches
    >>> digits = load_digits()
    >>> model = NTSDRClassifier(decomposition=Patches(n_landmarks=32, grid=2))
    >>> model = model.fit(digits.images[:300], digits.target[:300])
    >>> model.predict(digits.images[-3:])
    array([8, 9, 8])
    """

    _response = "classes"
    _stored_name = "NTSDRClassifier"

    def __init__(
        self,
        reducer: Reducer | None = None,
        *,
        decomposition: DecompositionLike | None = None,
        capacity: float | None = None,
        center_groups: bool | None = None,
        robust: bool | None = None,
        class_weight: ClassWeight = None,
        memory_limit: int | str | None = None,
        verbose: bool | None = None,
        storage_options: dict[str, Any] | None = None,
        random_state: Seed = None,
    ):
        self.reducer = reducer
        self.decomposition = decomposition
        self.capacity = capacity
        self.center_groups = center_groups
        self.robust = robust
        self.class_weight = class_weight
        self.memory_limit = memory_limit
        self.verbose = verbose
        self.storage_options = storage_options
        self.random_state = random_state

    def predict(self, X: Samples, *, groups: Column = None, lazy: bool = False) -> "Array | da.Array":
        """Return the likeliest label of each sample.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            Samples of the training shape.
        groups : array-like of shape (n_samples,), default=None
            Needed with ``center_groups=True``.
        lazy : bool, default=False
            Return a dask array.

        Returns
        -------
        labels : ndarray or dask array of shape (n_samples,)
        """
        self._prediction()  # its error says why a model cannot predict yet
        return self._from_scores(X, groups, partial(_likeliest, self.classes_), lazy)

    def predict_proba(self, X: Samples, *, groups: Column = None, lazy: bool = False) -> "Array | da.Array":
        """Return the probability of each class. After a fit with groups they are calibrated for new groups.

        Parameters
        ----------
        X, groups, lazy
            As for ``predict``.

        Returns
        -------
        probabilities : ndarray or dask array of shape (n_samples, n_classes)
            In the order of ``classes_``.
        """
        return self._from_scores(X, groups, partial(softmax, axis=1), lazy)

    def predict_log_proba(self, X: Samples, *, groups: Column = None, lazy: bool = False) -> "Array | da.Array":
        """Return the logarithm of ``predict_proba``.

        Parameters
        ----------
        X, groups, lazy
            As for ``predict``.

        Returns
        -------
        log_probabilities : ndarray or dask array of shape (n_samples, n_classes)
        """
        return self._from_scores(X, groups, partial(log_softmax, axis=1), lazy)

    def decision_function(self, X: Samples, *, groups: Column = None, lazy: bool = False) -> "Array | da.Array":
        """Return each class's discriminant score.

        Parameters
        ----------
        X, groups, lazy
            As for ``predict``.

        Returns
        -------
        scores : ndarray or dask array of shape (n_samples, n_classes) or (n_samples,)
            For two classes, the log odds of the second.
        """
        return self._from_scores(X, groups, _decision_values, lazy)

    def score(self, X: Samples, y: Column = None, sample_weight: Column = None, *, groups: Column = None) -> float:
        """Return the accuracy.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            Test samples.
        y : array-like of shape (n_samples,), default=None
            Their true labels. A store or files bring their own.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights.
        groups : array-like of shape (n_samples,), default=None
            Needed with ``center_groups=True``.

        Returns
        -------
        accuracy : float
        """
        data = self.new_samples(X, groups=groups)
        from_files = y is None and data.location is not None
        correct = total = 0.0
        for truth, weights, log_probabilities in self._scored_blocks(data, y, sample_weight):
            truth, classes = comparable_labels(truth, self.classes_, from_files=from_files)
            correct += weights[truth == classes[log_probabilities.argmax(axis=1)]].sum()
            total += weights.sum()
        return float(correct / total)

    def training_samples(
        self, X: Samples, y: Column = None, groups: Column = None, sample_weight: Column = None, covariates: Any = None
    ) -> Collection:
        """Open and pair the arguments of ``fit``, with no sample read, and check that y holds classes.

        Parameters
        ----------
        X, y, groups, sample_weight, covariates
            As for ``fit``.

        Returns
        -------
        data : Collection
            It can be passed as X.
        """
        data = super().training_samples(X, y, groups, sample_weight, covariates)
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
        check_class_weight(self.class_weight)
        return data

    def _prediction_of(self, model: Model) -> Prediction:
        return model.predictor(self.class_weight)

    def _head(self) -> LDAHead:
        head = self._prediction().head
        assert isinstance(head, LDAHead)
        return head

    def _loadings(self) -> Array:
        weights = self._head().weights
        return weights - weights.mean(axis=1, keepdims=True)

    def _prediction_columns(self, predictions: Array) -> dict[str, Array]:
        classes = self.classes_
        names = (f"probability_{label_text(label)}" for label in classes.tolist())
        return {
            "prediction": _likeliest(classes, predictions),
            **dict(zip(names, np.exp(predictions).T, strict=True)),
        }

    def _from_scores(
        self, X: Samples, groups: Column, function: Callable[[Array], Array], lazy: bool
    ) -> "Array | da.Array":
        """Return a function of the discriminant scores (n, n_classes)."""
        head = self._head()
        finish = partial(_of_scores, function, head)
        return as_array(self._applied(X, groups).results(finish, function(head.intercepts[None])), lazy)


class NTSDRRegressor(RegressorMixin, Predictor):
    """NTSDR followed by kernel ridge regression, since the predictors are sufficient only up to a link function.

    With no settings it chooses a decomposition, and that one's settings, on a pilot sample. y may have several columns.

    Parameters
    ----------
    reducer : TuckerNTSDR, CPNTSDR or StretchedNTSDR, default=None
        Holds every setting of the reduction. None is ``StretchedNTSDR(decomposition="auto", random_state=0)``.
    decomposition : str, decomposition or list of them, default=None
        If given, replaces the reducer's.
    capacity : float, default=None
        If given, replaces the reducer's.
    center_groups : bool, default=None
        If given, replaces the reducer's.
    robust : bool, default=None
        If given, replaces the reducer's.
    extrapolate : bool, default=True
        Continue a linear trend beyond the training range, where kernel features fade. It applies to the SVD alone, and
        only to the targets in ``extrapolated_targets_``.
    memory_limit : int or str, default=None
        If given, replaces the reducer's.
    verbose : bool, default=None
        If given, replaces the reducer's.
    storage_options : dict, default=None
        If given, replaces the reducer's.
    random_state : int or numpy generator, default=None
        If given, replaces the reducer's.

    Attributes
    ----------
    extrapolated_targets_ : list of int
        The columns of y that a linear index of the samples predicts well enough to be continued.
    reducer_ : TuckerNTSDR, CPNTSDR or StretchedNTSDR
        The fitted reducer. Its fitted attributes, such as ``params_`` and ``n_outliers_``, are the regressor's too.

    See Also
    --------
    NTSDRClassifier : The same for classes.

    References
    ----------
    Lin, Li and Xue, "Structure-Preserving Nonlinear Sufficient Dimension Reduction for Tensors", arXiv:2512.20057.

    Examples
    --------
    >>> import numpy as np
    >>> from ntsdr_scale import NTSDRRegressor, StretchedNTSDR
    >>> X = np.random.default_rng(0).normal(size=(600, 3, 3))
    >>> y = np.tanh(X[:, 0, 0])
    >>> model = NTSDRRegressor(StretchedNTSDR(1, core_shape=6, tuning=None, random_state=0)).fit(X[:500], y[:500])
    >>> model.score(X[500:], y[500:]) > 0.9
    True
    """

    _response = "continuous"
    _stored_name = "NTSDRRegressor"

    def __init__(
        self,
        reducer: Reducer | None = None,
        *,
        decomposition: DecompositionLike | None = None,
        capacity: float | None = None,
        center_groups: bool | None = None,
        robust: bool | None = None,
        extrapolate: bool = True,
        memory_limit: int | str | None = None,
        verbose: bool | None = None,
        storage_options: dict[str, Any] | None = None,
        random_state: Seed = None,
    ):
        self.reducer = reducer
        self.decomposition = decomposition
        self.capacity = capacity
        self.center_groups = center_groups
        self.robust = robust
        self.extrapolate = extrapolate
        self.memory_limit = memory_limit
        self.verbose = verbose
        self.storage_options = storage_options
        self.random_state = random_state

    @property
    def extrapolated_targets_(self) -> list[int]:
        """The columns of y whose trend is continued beyond the training range."""
        self._solution()
        return [trend.target for trend in getattr(self._prediction().head, "trends", ())]

    def predict(self, X: Samples, *, groups: Column = None, lazy: bool = False) -> "Array | da.Array":
        """Return the estimate of each sample's targets.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            Samples of the training shape.
        groups : array-like of shape (n_samples,), default=None
            Needed with ``center_groups=True``.
        lazy : bool, default=False
            Return a dask array.

        Returns
        -------
        estimates : ndarray or dask array of shape (n_samples,) or (n_samples, n_targets)
            Shaped as y was.
        """
        shape = self.response_shape_
        finish = partial(_estimate, self._prediction(), shape)
        return as_array(self._applied(X, groups).results(finish, np.empty((0, *shape))), lazy)

    def score(self, X: Samples, y: Column = None, sample_weight: Column = None, *, groups: Column = None) -> float:
        """Return the coefficient of determination, R squared.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            Test samples.
        y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
            Their true targets. A store brings its own.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights.
        groups : array-like of shape (n_samples,), default=None
            Needed with ``center_groups=True``.

        Returns
        -------
        r2 : float
        """
        data = self.new_samples(X, groups=groups)
        response_map = self._fitted.recipe.response_map
        assert response_map is not None
        unit = response_map.scale  # in it the squares neither overflow nor vanish
        origin = None
        total = 0.0
        sums = np.zeros((3, len(unit)))
        for truth, weights, estimates in self._scored_blocks(data, y, sample_weight):
            if estimates.shape != truth.shape:
                raise ValueError(
                    f"y has {truth.shape[1]} columns, but the model predicts {estimates.shape[1]}. Check y."
                )
            origin = truth[0] if origin is None else origin
            values = (truth - origin) / unit
            sums += weights @ values, weights @ values**2, weights @ ((truth - estimates) / unit) ** 2
            total += weights.sum()
        linear, squares, errors = sums
        variances = squares - linear**2 / total
        # As in scikit-learn, a constant target scores 1 if it is hit exactly, and otherwise 0.
        return float(np.mean(1 - np.divide(errors, variances, out=1.0 * (errors > 0), where=variances > 0)))

    def _prediction_of(self, model: Model) -> Prediction:
        return model.predictor(extrapolate=FLAG.checked("extrapolate", self.extrapolate))

    def _loadings(self) -> Array:
        prediction = self._prediction()
        statistics = self._fitted.statistics
        assert statistics is not None and statistics.reservoir is not None
        predictors = prediction.readout(statistics.reservoir.terms)
        if (groups := statistics.reservoir.groups) is not None:
            predictors = center_by_group(predictors, groups)
        estimates = prediction.from_predictors(predictors)
        return np.linalg.lstsq(predictors - predictors.mean(axis=0), estimates - estimates.mean(axis=0), 1e-8)[0]

    def _prediction_columns(self, predictions: Array) -> dict[str, Array]:
        if predictions.shape[1] == 1:
            return {"prediction": predictions[:, 0]}
        return {f"prediction_{index}": column for index, column in enumerate(predictions.T, start=1)}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def _estimate(prediction: Prediction, shape: tuple[int, ...], predictors: Array, terms: Terms) -> Array:
    return prediction.from_predictors(predictors, terms).reshape(len(predictors), *shape)


def _of_scores(function: Callable[[Array], Array], head: LDAHead, predictors: Array, terms: Terms) -> Array:
    return function(head(predictors))


def _likeliest(classes: Array, scores: Array) -> Array:
    return classes[scores.argmax(axis=1)]


def _decision_values(scores: Array) -> Array:
    return scores[:, 1] - scores[:, 0] if scores.shape[1] == 2 else scores
