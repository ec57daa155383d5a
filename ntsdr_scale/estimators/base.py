"""What the reducers, the classifier and the regressor share: fitting, merging and applying."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin, clone
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED, MetadataRequest
from sklearn.utils.validation import validate_data

from ntsdr_scale._runtime.internals import output_container
from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.fitting import extend_model, fit_collection, plan_collection
from ntsdr_scale.engine.passes import MappedRows, concatenate
from ntsdr_scale.engine.scheduling import reduce_on_cluster
from ntsdr_scale.estimators.applying import AppliedModel, Finish, with_novelty
from ntsdr_scale.estimators.diagnostics import warn_about_fit, warn_about_outliers
from ntsdr_scale.estimators.files import holds_files, open_files
from ntsdr_scale.estimators.inspection import InspectionMixin
from ntsdr_scale.estimators.storing import SavingMixin
from ntsdr_scale.model.batch import Batch
from ntsdr_scale.model.embedding import Embedding, fit_embedding
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.parameters import COUNT
from ntsdr_scale.solvers.solution import Form
from ntsdr_scale.sources.axes import samples_first
from ntsdr_scale.sources.collection import Collection, as_collection
from ntsdr_scale.sources.scan import has_fractions
from ntsdr_scale.sources.values import as_objects_if_mixed, class_labels, real_numbers
from ntsdr_scale.storage.output import StrPath
from ntsdr_scale.tuning.options import Options, draw_seed, is_fixed_seed, parse_components, parse_memory, parse_options
from ntsdr_scale.tuning.plan import Plan

if TYPE_CHECKING:
    import dask.array as da

Samples = Any  # whatever has samples on its first axis, or names a store of them
Column = Any  # likewise, with one label or number a sample
T = TypeVar("T")
GROUPED_METHODS = "transform", "predict", "predict_proba", "predict_log_proba", "decision_function", "score"


class StreamingEstimator(InspectionMixin, SavingMixin, TransformerMixin, BaseEstimator):
    """Base class of the reducers, the classifier and the regressor.

    Wherever a method takes *samples*, they lie on the first axis of a numpy array, a memory map, a zarr, dask, h5py or
    xarray array, or ``mne.Epochs``; or they are the path or URL of a store. A fitted estimator also takes a file, a
    folder or an archive, and reads it as its training files were read. A store supplies its own ``y`` and ``groups``.
    """

    _has_head = False

    @property
    def form(self) -> Form:
        """The form of the reduction: "tucker", "cp" or "stretched"."""
        raise NotImplementedError

    def reducer_params(self) -> dict[str, Any]:
        """Return the parameters by which the samples are reduced.

        Returns
        -------
        params : dict
            A reducer's own parameters. For a classifier or a regressor, its reducer's, with those that it replaces.
        """
        raise NotImplementedError

    def fit(
        self,
        X: Samples,
        y: Column = None,
        *,
        groups: Column = None,
        sample_weight: Column = None,
        covariates: Any = None,
        checkpoint: StrPath | None = None,
    ) -> Self:
        """Read a pilot sample, then make one pass over X, on the active ``distributed.Client`` or else on threads.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            Training samples. A 2-D X is taken as n_samples matrices of one column.
        y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
            Class labels or numeric targets.
        groups : array-like of shape (n_samples,), default=None
            Subject, patient or session of each sample. The search, the ridge and the calibration hold out whole groups.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights, of which only the ratios matter. Zero-weight samples are ignored. Other weights
            affect the regression, not the landmarks or the whitening.
        covariates : DataFrame, dict, array-like of shape (n_samples, n_covariates) or list of str, default=None
            Variables to adjust for, or the names of a store's. The model then finds what X says about y beyond them,
            and its predictors remain functions of X alone. Text is taken as categories.
        checkpoint : str or path, default=None
            Folder or URL from which the same call resumes after an interruption.

        Returns
        -------
        self : object
            The fitted estimator. A failed fit leaves the earlier model in place.
        """
        data = self.training_samples(X, y, groups, sample_weight, covariates)
        names = _column_names(X)
        model = self._new_model(data, checkpoint_path=checkpoint)
        self._check_solution(model)
        warn_about_fit(model, self.reducer_params(), weighted=data.weights is not None)
        return self._adopt(model, data.shape[1:], names)

    def partial_fit(
        self,
        X: Samples,
        y: Column = None,
        classes: Column = None,
        sample_weight: Column = None,
        *,
        groups: Column = None,
        covariates: Any = None,
    ) -> Self:
        """Add a batch of samples. The solve waits until the model is used.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            The batch. The first one fixes the feature map, so make it large and varied.
        y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
            Class labels or numeric targets.
        classes : array-like, default=None
            Labels to expect beside those seen so far.
        sample_weight : array-like of shape (n_samples,), default=None
            As for ``fit``.
        groups : array-like of shape (n_samples,), default=None
            As for ``fit``. A group may span several batches.
        covariates : DataFrame, dict, array-like or list of str, default=None
            As for ``fit``. Every batch needs the same ones.

        Returns
        -------
        self : object
            The updated estimator.
        """
        is_fitted = self.__sklearn_is_fitted__()
        X = self._as_trained(X) if is_fitted else X
        data = self.training_samples(X, y, groups, sample_weight, covariates)
        names = _column_names(X)
        if is_fitted:
            self._check_mergeable()
            guessed_classes = self._model.recipe.response_map is None and self.reducer_params()["response"] != "classes"
            if guessed_classes and has_fractions(data, reduce_on_cluster):
                raise ValueError(
                    "This y is continuous, but the first batch was taken as classes. "
                    "Start again with response='continuous'."
                )
            model = extend_model(self._model, self._checked(X, data), *self._run_options())
        else:
            model = self._new_model(data, more_to_come=True)
        if classes is not None and len(classes):
            labels = np.asarray(as_objects_if_mixed(list(classes)))
            model = model.expecting(np.unique(class_labels(labels, range(len(labels)), "classes")))
        assert model.statistics is not None
        warn_about_outliers(model.statistics.n_outliers - (self.n_outliers_ if is_fitted else 0), len(data))
        if is_fitted:
            self._model = model
            return self
        return self._adopt(model, data.shape[1:], names)

    def fit_transform(
        self, X: Samples, y: Column = None, *, lazy: bool = False, **fit_params: Any
    ) -> "Array | da.Array":
        """Fit, then return the predictors of X.

        In-sample predictors separate even random labels. For a plot or a test, use ``cross_transform``.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            Training samples.
        y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
            Class labels or numeric targets.
        lazy : bool, default=False
            Return a dask array.
        **fit_params : dict
            Further arguments of ``fit``.

        Returns
        -------
        predictors : ndarray or dask array of shape (n_samples, n_predictors)
        """
        return self.fit(X, y, **fit_params).transform(X, groups=fit_params.get("groups"), lazy=lazy)

    def transform(self, X: Samples, *, groups: Column = None, lazy: bool | None = None) -> "Array | da.Array":
        """Return the predictors of new samples.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            Samples of the training shape.
        groups : array-like of shape (n_samples,), default=None
            Needed with ``center_groups=True``. Each group's mean is then found in a first pass, and subtracted.
        lazy : bool, default=None
            Return a dask array. By default the result is lazy unless X is in memory.

        Returns
        -------
        predictors : ndarray or dask array of shape (n_samples, n_predictors)
        """
        applied = self._applied(X, groups)
        if lazy is None:
            lazy = not applied.data.X.in_memory and output_container(self) == "default"
        return as_array(applied.predictors(), lazy)

    def cross_transform(
        self,
        X: Samples,
        y: Column = None,
        *,
        groups: Column = None,
        folds: Any = 5,
        sample_weight: Column = None,
        covariates: Any = None,
    ) -> Array:
        """Return the predictors of the training samples, each from a solve without its fold, in this model's axes.

        Unlike those of ``fit_transform``, they suit plots and tests. All folds share one pass, and keep this
        model's feature map and settings.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            The training samples.
        y : array-like of shape (n_samples,) or (n_samples, n_targets), default=None
            Their response.
        groups : array-like of shape (n_samples,) or False, default=None
            Their groups, each of which stays in one fold. False ignores those of a store.
        folds : int or array-like of shape (n_samples,), default=5
            Number of folds, or each sample's fold.
        sample_weight, covariates
            As they were given to ``fit``. A store's covariates are found by their names.

        Returns
        -------
        predictors : ndarray of shape (n_samples, n_predictors)
        """
        from ntsdr_scale.engine.folds import cross_transform  # predicting needs none of it

        data = self.new_samples(X, y, groups=groups)
        if covariates is None and self.covariate_names_ and set(self.covariate_names_) <= set(data.stored_covariates):
            covariates = self.covariate_names_
        data = self.training_samples(data, None, None, sample_weight, covariates)
        memory_limit, verbose = self._run_options()
        return cross_transform(self._fitted, data, folds, memory_limit=memory_limit, verbose=verbose)

    def transform_to(self, X: Samples, path: StrPath, *, groups: Column = None, overwrite: bool = False) -> None:
        """Write the predictors to a zarr array. The workers write the chunks, and it counts only once it is whole.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            Samples of the training shape.
        path : str or path
            Path or URL of the array, of shape (n_samples, n_predictors).
        groups : array-like of shape (n_samples,), default=None
            As for ``transform``.
        overwrite : bool, default=False
            Replace earlier predictors at ``path``.
        """
        applied = self._applied(X, groups)
        inputs = [applied.data.location] if applied.data.location else []
        applied.predictors().write(path, overwrite=overwrite, inputs=inputs, storage_options=self._storage_options())

    def transform_blocks(self, X: Samples, *, groups: Column = None) -> Iterator[tuple[slice, Array]]:
        """Yield the predictors a block at a time, in order and in bounded memory.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            Samples of the training shape.
        groups : array-like of shape (n_samples,), default=None
            As for ``transform``.

        Yields
        ------
        rows : slice
            The block's rows of X.
        predictors : ndarray of shape (n_rows, n_predictors)
        """
        return self._applied(X, groups).predictors().stream()

    def explain(self, X: Samples, *, groups: Column = None, lazy: bool | None = None) -> "Array | da.Array":
        """Return what each part of each sample adds to each predictor.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            Samples of the training shape.
        groups : array-like of shape (n_samples,), default=None
            With ``center_groups=True``, each group's mean evidence is subtracted if they are given.
        lazy : bool, default=None
            As for ``transform``.

        Returns
        -------
        evidence : ndarray or dask array of shape (n_samples, n_predictors, ...)
            The last axes are ``feature_map_.evidence_axes``, such as an image's rows and columns. Summed over them, the
            result is ``transform`` up to one constant per predictor.
        """
        return self._explain(X, groups, None, lazy)

    def embed(
        self, X: Samples, n_components: int = 2, *, groups: Column = None, lazy: bool = False
    ) -> "Array | da.Array":
        """Return a few coordinates for looking at the samples.

        For classes they are a neighbourhood components analysis of the predictors, and for numbers the predictors that
        explain most. Where there are too few predictors, principal components of the remaining features are added.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            Samples of the training shape.
        n_components : int, default=2
            Number of coordinates.
        groups : array-like of shape (n_samples,), default=None
            As for ``transform``.
        lazy : bool, default=False
            Return a dask array.

        Returns
        -------
        coordinates : ndarray or dask array of shape (n_samples, n_components)

        References
        ----------
        Goldberger, Roweis, Hinton and Salakhutdinov, "Neighbourhood Components Analysis", NeurIPS 2004.
        """
        return as_array(self._applied(X, groups).coordinates(self.embedding(n_components)), lazy)

    def novelty(self, X: Samples, *, groups: Column = None, lazy: bool = False) -> "Array | da.Array":
        """Return how unusual each sample is, by the Mahalanobis distance of its features from the training ones.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            Samples of the training shape.
        groups : array-like of shape (n_samples,), default=None
            Ignored: a sample is judged as it is, before any centring.
        lazy : bool, default=False
            Return a dask array.

        Returns
        -------
        novelty : ndarray or dask array of shape (n_samples,)
            From 0 to 1: the share of ordinary held-out samples that are less unusual. About 1% of new samples of the
            training kind lie above 0.99.
        """
        return as_array(self._applied(X).novelty(), lazy)

    def embedding(self, n_components: int = 2) -> Embedding:
        """Return the map behind ``embed``, to apply it to other predictors, such as those of ``cross_transform``.

        Parameters
        ----------
        n_components : int, default=2
            Number of coordinates.

        Returns
        -------
        embedding : Embedding
            Its ``from_predictors(predictors, terms)`` gives the coordinates.
        """
        return fit_embedding(self._fitted, COUNT.checked("n_components", n_components))

    def map_blocks(
        self,
        X: Samples,
        function: Callable[[Batch, Array], T],
        *,
        row_bytes: int,
        predict: bool = False,
        novelty: bool = False,
        columns: Sequence[str] = (),
        join: Callable[[list[T]], T] = concatenate,
    ) -> Iterator[tuple[slice, T]]:
        """Apply a function to each block of results on the workers, and yield what it returns in order.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            Samples of the training shape. To give groups, pass ``new_samples(X, groups=groups)``.
        function : callable
            Takes a ``Batch`` and its block of ``transform_blocks``, or with ``predict`` of ``predict_blocks``.
        row_bytes : int
            About the size of its result for one row.
        predict : bool, default=False
            Give the function predictions in place of predictors.
        novelty : bool, default=False
            Add each sample's ``novelty`` to the block, as a last column.
        columns : sequence of str, default=()
            Columns that the batch is to have, among "y", "groups", "ids", "recordings" and "onsets".
        join : callable, default=concatenate
            Joins the results of consecutive batches. The default takes arrays, text and bytes.

        Yields
        ------
        rows : slice
            The block's rows of X.
        result : object
        """
        finish = self._predict_step() if predict else None
        if novelty:
            finish = with_novelty(finish, self._fitted)
        return self._applied(X).blocks(function, finish, columns, row_bytes, join)

    def plan(self, X: Samples, y: Column = None) -> Plan:
        """Estimate the memory and the time of ``fit``, with no sample read. A job that cannot fit is refused.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            Training samples.
        y : array-like, default=None
            Class labels or numeric targets.

        Returns
        -------
        plan : Plan
            With ``memory`` in bytes, ``seconds``, ``threads`` and ``task_rows``.
        """
        data = self._collection(X, y)
        return plan_collection(data, self._options(data))

    def blank(self) -> Self:
        """Return an estimator with the same feature map and no samples, for ``partial_fit`` and ``merge``.

        Returns
        -------
        estimator : object
            A new estimator.
        """
        self._check_mergeable()
        return self._with_model(self._model.blank())

    def merge(self, other: Self) -> Self:
        """Return the model of both estimators' samples.

        Parameters
        ----------
        other : estimator
            Fitted with the same feature map: see ``blank``.

        Returns
        -------
        estimator : object
            A new estimator.
        """
        self._check_mergeable()
        if not isinstance(other, StreamingEstimator):
            raise TypeError(f"merge takes another fitted estimator, not {type(other).__name__}. For a path, use load.")
        if not self._model.has_map_of(other._fitted):
            raise ValueError(
                "These models have different feature maps, so their statistics cannot be merged. "
                "Fit one model, then give each part of the data to a model.blank() with partial_fit."
            )
        return self._with_model(self._model.merge(other._model))

    def refit(self, n_components: int | tuple[int, ...] | str = "auto") -> Self:
        """Return a model with another number of predictors, from the kept statistics. No data is read.

        Parameters
        ----------
        n_components : int, tuple of int or "auto", default="auto"
            As the reducer's parameter.

        Returns
        -------
        estimator : object
            A new estimator.
        """
        sizes = parse_components(n_components, self._fitted.solve_settings.form, len(self.feature_map_.modes))
        model = self._model.with_components(sizes)
        self._check_solution(model)
        return self._with_model(model)._set_components(n_components)

    def training_samples(
        self, X: Samples, y: Column = None, groups: Column = None, sample_weight: Column = None, covariates: Any = None
    ) -> Collection:
        """Open and pair the arguments of ``fit``, with no sample read.

        Parameters
        ----------
        X, y, groups, sample_weight, covariates
            As for ``fit``.

        Returns
        -------
        data : Collection
            It can be passed as X.
        """
        return self._collection(X, y, groups, sample_weight, covariates)

    def new_samples(self, X: Samples, y: Column = None, *, groups: Column = None) -> Collection:
        """Open and check new samples, with none read. Named axes and channels are put in the model's order.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            Samples of the training shape.
        y : array-like, default=None
            Their true response.
        groups : array-like of shape (n_samples,), default=None
            Their groups.

        Returns
        -------
        data : Collection
            It can be passed as X.
        """
        data = self._checked(X, self._collection(self._as_trained(X), y, groups))
        if data.groups is None and self._model.recipe.centers_groups:  # as for the file of one new subject
            return replace(data, groups=data.recordings)
        return data

    def was_fitted_on(self, X: Samples) -> bool:
        """Say whether X is the training collection, or begins with it. A few samples are read and compared.

        Parameters
        ----------
        X : samples of shape (n_samples, ...)
            Samples of the training shape.

        Returns
        -------
        is_training_data : bool
            Always False if ``knows_training_data_`` is.
        """
        fingerprint = self._fitted.metadata.fingerprint
        source = self.new_samples(X).X
        if fingerprint is None or fingerprint.rows[-1] >= len(source):
            return False
        rows = np.array(fingerprint.rows)
        return fingerprint.match(real_numbers(source.take(rows), rows, source.name))

    def with_held_out(self, score: dict[str, Any] | None) -> Self:
        """Return the same model with a held-out score, which is saved with it.

        Parameters
        ----------
        score : dict or None
            JSON values, which become ``held_out_``.

        Returns
        -------
        estimator : object
            A new estimator.
        """
        return self._with_model(replace(self._fitted, metadata=replace(self._fitted.metadata, held_out=score)))

    def get_feature_names_out(self, input_features: Column = None) -> Array:
        """Return a name for each predictor, such as ``tuckerntsdr0``.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Only checked against the training columns.

        Returns
        -------
        names : ndarray of str of shape (n_predictors,)
        """
        size = len(self.spectrum_)
        OneToOneFeatureMixin.get_feature_names_out(self, input_features)  # only for its checks
        return np.array([f"{type(self).__name__.lower()}{index}" for index in range(size)], dtype=object)

    def get_metadata_routing(self) -> MetadataRequest:
        """Return which metadata each method asks for. Unless set otherwise, only centring needs new samples' groups.

        Returns
        -------
        routing : MetadataRequest
        """
        routing = super().get_metadata_routing()
        centers = self.reducer_params()["center_groups"]
        alias = routing.fit.requests["groups"] or True
        for method in GROUPED_METHODS if not centers else ("fit", *GROUPED_METHODS):
            request = getattr(routing, method)
            if request.requests.get("groups", False) is None:
                request.add_request(param="groups", alias=alias if centers else UNUSED)
        return routing

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.target_tags.required = True
        return tags

    def _set_components(self, n_components: object) -> Self:
        return self.set_params(n_components=n_components)

    def _options(self, data: Collection) -> Options:
        return parse_options(self.reducer_params(), self.form, data.shape, data.modes)

    def _run_options(self) -> tuple[int | None, bool]:
        """Return the memory limit, and whether to show progress."""
        params = self.reducer_params()
        return parse_memory(params["memory_limit"]), bool(params["verbose"])

    def _collection(
        self, X: Samples, y: Column = None, groups: Column = None, weights: Column = None, covariates: Any = None
    ) -> Collection:
        options = self._storage_options() if _is_path(X) or _is_path(y) else None
        return as_collection(X, y, groups, weights, options, covariates=covariates)

    def _new_model(self, data: Collection, **how: Any) -> Model:
        options = self._options(data)
        random_state = self.reducer_params()["random_state"]
        seed = draw_seed(random_state)
        return fit_collection(
            data,
            options,
            seed,
            seeded=is_fixed_seed(random_state),
            head=self._has_head,
            storage_options=self._storage_options(),
            **how,
        )

    def _check_solution(self, model: Model) -> None:
        """Solve now, so that an error is raised before this model replaces the earlier one."""
        _ = model.solution

    def _adopt(self, model: Model, input_shape: tuple[int, ...], names: Array | None) -> Self:
        self._model = model
        self._input_shape = input_shape
        self.n_features_in_ = input_shape[0]
        if names is not None:
            self.feature_names_in_ = names
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def _with_model(self, model: Model) -> Self:
        return clone(self)._adopt(model, self._input_shape, getattr(self, "feature_names_in_", None))

    def _check_mergeable(self) -> None:
        statistics = self._fitted.statistics
        if statistics is not None and statistics.sums is None:
            raise ValueError(
                "This solver's exact mode has no statistics to add to. Fit all samples at once, or use exact=False."
            )

    def _as_trained(self, X: Samples) -> Samples:
        """Read a user's files as the training files were read, and put a DataArray's samples on its first axis."""
        axes = self._fitted.metadata.axes
        if _is_path(X) and holds_files(X, self._storage_options()):
            return open_files(X, self, self._run_options()[1], self._storage_options())
        return samples_first(X, axes)

    def _checked(self, X: Samples, data: Collection) -> Collection:
        """Refuse samples of another shape, or with other column or channel names, than the training samples."""
        model = self._fitted
        data = data.in_order_of(model.metadata.axes)
        shape = data.shape[1:]
        are_vectors = len(shape) == len(self._input_shape) == 1
        if are_vectors and (_is_data_frame(X) or isinstance(X, np.ndarray)):
            validate_data(self, X, skip_check_array=True, reset=False)
        accepted = [self._input_shape, model.recipe.feature_map.sample_shape]
        if self.reducer_params()["sample_shape"] is not None:
            accepted.append((math.prod(self._input_shape),))
        if shape in accepted:
            return data.read_like(model.metadata.reading)

        name = type(self).__name__
        if are_vectors:
            raise ValueError(
                f"X has {shape[0]} features, but {name} is expecting {self._input_shape[0]} features as input."
            )
        hint = " For a single sample, pass X[None]." if data.shape == self._input_shape else ""
        if data.reading:
            hint = " Pass the files themselves, or ingest them with like=MODEL (--like MODEL)."
        raise ValueError(
            f"The samples of {data.X.name} have shape {shape}, but this {name} was fitted on shape "
            f"{self._input_shape}. Give samples of that shape.{hint}"
        )

    def _applied(self, X: Samples, groups: Column = None) -> AppliedModel:
        return AppliedModel(self._fitted, self.new_samples(X, groups=groups), *self._run_options())

    def _predict_step(self) -> Finish:
        raise TypeError(f"A {type(self).__name__} transforms but does not predict. Use a classifier or a regressor.")

    def _explain(self, X: Samples, groups: Column, loadings: Array | None, lazy: bool | None) -> "Array | da.Array":
        applied = self._applied(X, groups)
        return as_array(applied.evidence(loadings), not applied.data.X.in_memory if lazy is None else lazy)


def as_array(mapped: MappedRows[Array], lazy: bool) -> "Array | da.Array":
    return mapped.lazy() if lazy else mapped.compute()


def _column_names(X: Samples) -> Array | None:
    """Return a data frame's column names, by scikit-learn's rules."""
    if not _is_data_frame(X):
        return None
    probe = BaseEstimator()
    validate_data(probe, X, skip_check_array=True)
    return getattr(probe, "feature_names_in_", None)


def _is_data_frame(X: Samples) -> bool:
    return hasattr(X, "columns") and not isinstance(X, Collection)


def _is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)
