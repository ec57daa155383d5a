"""What the reducers, the classifier and the regressor share: streaming, merging, applying and saving."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from ntsdr_scale._runtime.internals import output_container
from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.applying import Application, Mapper, RangeWatch
from ntsdr_scale.engine.fitting import extend_model, fit_collection, plan_collection
from ntsdr_scale.engine.scheduling import reduce_on_cluster
from ntsdr_scale.estimators.display import DisplayMixin
from ntsdr_scale.estimators.files import holds_files, open_files
from ntsdr_scale.estimators.inspection import InspectionMixin
from ntsdr_scale.estimators.storing import SavingMixin
from ntsdr_scale.features.readout import Readout
from ntsdr_scale.model.fitted import Model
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


class StreamingEstimator(InspectionMixin, SavingMixin, DisplayMixin, TransformerMixin, BaseEstimator):
    """X has samples on its first axis: numpy, a memory map, zarr, dask, h5py, xarray, or a store's path or URL.

    A fitted estimator also takes a file, a folder or an archive, and reads it as its training files were read.
    """

    _has_head = False
    _model: Model
    _input_shape: tuple[int, ...]

    @property
    def form(self) -> Form:
        """One of "tucker", "cp" and "stretched"."""
        raise NotImplementedError

    def reducer_params(self) -> dict[str, Any]:
        """Return the parameters by which the samples are reduced: for a classifier or a regressor, its reducer's."""
        raise NotImplementedError

    def training_samples(
        self, X: Samples, y: Column = None, groups: Column = None, sample_weight: Column = None
    ) -> Collection:
        """Open and pair the arguments of ``fit``, with no sample read."""
        return self._collection(X, y, groups, sample_weight)

    def new_samples(self, X: Samples, y: Column = None) -> Collection:
        """Open X for this fitted model, with no sample read. Named axes and channels are put in the model's order."""
        return self._checked(X, self._collection(self._as_trained(X), y))

    def fit(
        self,
        X: Samples,
        y: Column = None,
        *,
        groups: Column = None,
        sample_weight: Column = None,
        checkpoint: StrPath | None = None,
    ) -> Self:
        """Read a pilot, then make one pass over X, on the active ``distributed.Client`` or else on threads.

        With a store, ``y`` and ``groups`` may be left out. ``groups`` keeps a subject's samples together when settings
        are scored. ``checkpoint`` is a folder from which the same call goes on after a kill.
        """
        data, names = self.training_samples(X, y, groups, sample_weight), _column_names(X)
        model = self._new_model(data, checkpoint_path=checkpoint)
        _ = model.solution
        return self._adopt(model, data.shape[1:], names)

    def partial_fit(self, X: Samples, y: Column = None, classes: Column = None, sample_weight: Column = None) -> Self:
        """Add a batch. The first fixes the feature map, so make it large and varied. The solve waits until use."""
        X = self._as_trained(X) if self.__sklearn_is_fitted__() else X
        data, names = self.training_samples(X, y, None, sample_weight), _column_names(X)
        if self.__sklearn_is_fitted__():
            self._check_mergeable()
            guessed = self.reducer_params()["response"] != self._model.response_settings["response"] == "classes"
            if guessed and has_fractions(data, reduce_on_cluster):
                raise ValueError(
                    "This y is continuous, but the first batch was taken as classes. "
                    "Start again with response='continuous'."
                )
            model = extend_model(self._model, self._checked(X, data), *self._running())
        else:
            model = self._new_model(data, more_to_come=True)
        if classes is not None and len(classes):
            labels = np.asarray(as_objects_if_mixed(list(classes)))
            model = model.expecting(np.unique(class_labels(labels, range(len(labels)), "classes")))
        if self.__sklearn_is_fitted__():
            self._model = model
            return self
        return self._adopt(model, data.shape[1:], names)

    def fit_transform(
        self, X: Samples, y: Column = None, *, lazy: bool = False, **fit_params: Any
    ) -> "Array | da.Array":
        """Fit, then return the predictors of X, as numpy unless ``lazy``."""
        return self.fit(X, y, **fit_params).transform(X, lazy=lazy)

    def transform(self, X: Samples, *, lazy: bool | None = None) -> "Array | da.Array":
        """Return the predictors, (n, n_predictors): numpy for an X in memory, else a lazy dask array."""
        application = self._application(X)
        if lazy is None:
            lazy = not application.X.in_memory and output_container(self) == "default"
        return application.lazy() if lazy else application.compute()

    def transform_to(self, X: Samples, path: StrPath, *, overwrite: bool = False) -> None:
        """Write the predictors to a zarr array. The workers write the chunks, and ``path`` appears only when whole."""
        data = self.new_samples(X)
        self._application(data).write(path, overwrite=overwrite, inputs=[data.location] if data.location else [])

    def transform_blocks(self, X: Samples) -> Iterator[tuple[slice, Array]]:
        """Yield the rows of X in order, a block at a time, each with its predictors."""
        return self._application(X).stream()

    def explain(self, X: Samples, *, lazy: bool | None = None) -> "Array | da.Array":
        """Return what each part of each sample adds to each predictor, (n, n_predictors, ...); lazy as ``transform``.

        The last axes are ``feature_map_.evidence_axes``: a picture's rows and columns for patches, the times for
        windows, the voxels for cubes, channels and bands for bands, and the components for the SVD. Summed over them,
        the result is ``transform`` up to one constant a predictor.
        """
        return self._explained(X, None, lazy)

    def was_fitted_on(self, X: Samples) -> bool:
        """Say whether X is the collection of ``fit``, or begins with it. A few samples are read and compared."""
        marks, source = self._fitted.origin.marks, self.new_samples(X).X
        if marks is None or marks.rows[-1] >= len(source):
            return False
        rows = np.array(marks.rows)
        return marks.match(real_numbers(source.take(rows), rows, source.name))

    def with_held_out(self, score: dict[str, Any] | None) -> Self:
        """Return the same model with this ``held_out_``, a dict of JSON values that is saved with it."""
        return self._with_model(replace(self._fitted, origin=replace(self._fitted.origin, held_out=score)))

    def plan(self, X: Samples, y: Column = None) -> Plan:
        """Estimate the memory and the time of ``fit``, with no sample read. A job that cannot fit is refused."""
        data = self._collection(X, y)
        return plan_collection(data, self._options(data))

    def blank(self) -> Self:
        """Return an estimator with the same feature map and no samples, for ``partial_fit`` and ``merge``."""
        self._check_mergeable()
        return self._with_model(self._model.with_statistics(None))

    def merge(self, other: Self) -> Self:
        """Return the model of both estimators' samples. They must share a feature map: see ``blank``."""
        self._check_mergeable()
        if not isinstance(other, StreamingEstimator):
            raise TypeError(f"merge takes another fitted estimator, not {type(other).__name__}. For a path, use load.")
        if not self._model.has_map_of(other._fitted):
            raise ValueError(
                "These models have different feature maps, so their statistics cannot be merged. "
                "Fit one model, then give each part of the data to a model.blank() with partial_fit."
            )
        return self._with_model(self._model.adding(other._model.statistics))

    def refit(self, n_components: int | tuple[int, ...] | str = "auto") -> Self:
        """Return a new model with another number of predictors, from the kept statistics. No data is read."""
        form, order = self._fitted.solve_settings.form, len(self.feature_map_.sample_shape)
        model = self._model.with_components(parse_components(n_components, form, order))
        _ = model.solution
        return self._with_model(model)._set_components(n_components)

    def get_feature_names_out(self, input_features: Column = None) -> Array:
        """Return a name for each predictor, such as ``tuckerntsdr0``."""
        size = len(self.spectrum_)
        OneToOneFeatureMixin.get_feature_names_out(self, input_features)  # checks them against the training columns
        return np.array([f"{type(self).__name__.lower()}{index}" for index in range(size)], dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.target_tags.required = True
        return tags

    @property
    def _fitted(self) -> Model:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        return self._model

    def _set_components(self, n_components: object) -> Self:
        return self.set_params(n_components=n_components)

    def _options(self, data: Collection) -> Options:
        return parse_options(self.reducer_params(), self.form, data.shape, data.modes)

    def _collection(self, X: Samples, y: Column = None, groups: Column = None, weights: Column = None) -> Collection:
        options = self.reducer_params()["storage_options"] if _is_path(X) or _is_path(y) else None
        return as_collection(X, y, groups, weights, options)

    def _new_model(self, data: Collection, **how: Any) -> Model:
        options, random_state = self._options(data), self.reducer_params()["random_state"]
        seed, seeded = draw_seed(random_state), is_fixed_seed(random_state)
        return fit_collection(data, options, seed, seeded=seeded, head=self._has_head, **how)

    def _adopt(self, model: Model, input_shape: tuple[int, ...], names: Array | None) -> Self:
        """Take on a model only once it is whole, so that a failed fit leaves the earlier one."""
        self._model, self._input_shape, self.n_features_in_ = model, input_shape, input_shape[0]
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
        axes = self._fitted.origin.axes
        return open_files(X, self, self._running()[1]) if _is_path(X) and holds_files(X) else samples_first(X, axes)

    def _checked(self, X: Samples, data: Collection) -> Collection:
        """Refuse samples of another shape, or with other column or channel names, than the training samples."""
        model = self._fitted
        data = data.in_order_of(model.origin.axes)
        shape = data.shape[1:]
        if len(shape) == len(self._input_shape) == 1 and (hasattr(X, "columns") or isinstance(X, np.ndarray)):
            validate_data(self, X, skip_check_array=True, reset=False)
        accepted = [self._input_shape, model.recipe.feature_map.sample_shape]
        if self.reducer_params()["sample_shape"] is not None:
            accepted.append((math.prod(self._input_shape),))
        if shape not in accepted:
            name = type(self).__name__
            if len(shape) == len(self._input_shape) == 1:
                raise ValueError(
                    f"X has {shape[0]} features, but {name} is expecting {self._input_shape[0]} features as input."
                )
            one = " For a single sample, pass X[None]." if data.shape == self._input_shape else ""
            if data.reading:
                one = " Pass the files themselves, or ingest them with like=MODEL (--like MODEL)."
            raise ValueError(
                f"The samples of {data.X.name} have shape {shape}, but this {name} was fitted on shape "
                f"{self._input_shape}. Give samples of that shape.{one}"
            )
        return data.read_like(model.origin.reading)

    def _application(self, X: Samples, finish: Callable[[Array], Array] = np.asarray) -> Application:
        """Apply the model, and then ``finish``, a function of the predictors."""
        readout = self._fitted.solution.readout
        return self._applying(X, _Finished(readout, finish), finish(np.zeros((1, len(readout.offset)))))

    def _explained(self, X: Samples, loadings: Array | None, lazy: bool | None) -> "Array | da.Array":
        function = partial(self._fitted.solution.readout.evidence, loadings=loadings)
        application = self._applying(X, function, function(np.zeros((1, *self.feature_map_.sample_shape))))
        return application.lazy() if (not application.X.in_memory if lazy is None else lazy) else application.compute()

    def _applying(self, X: Samples, function: Callable[[Array], Array], example: Array) -> Application:
        model, source = self._fitted, self.new_samples(X).X
        watch = RangeWatch(model.origin.value_range, source.name)
        mapper = Mapper(function, example[:0], model.solution.readout.feature_map, watch)
        return Application(mapper, source, model.cost, *self._running())

    def _running(self) -> tuple[int | None, bool]:
        """Return the memory limit, and whether to show progress."""
        params = self.reducer_params()
        return parse_memory(params["memory_limit"]), bool(params["verbose"])


@dataclass(frozen=True, eq=False)
class _Finished:
    readout: Readout
    finish: Callable[[Array], Array]

    def __call__(self, samples: Array) -> Array:
        return self.finish(self.readout.predictors(samples))


def _column_names(X: Samples) -> Array | None:
    """Return a data frame's column names, by scikit-learn's rules."""
    if not hasattr(X, "columns"):
        return None
    probe = BaseEstimator()
    validate_data(probe, X, skip_check_array=True)
    return getattr(probe, "feature_names_in_", None)


def _is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)
