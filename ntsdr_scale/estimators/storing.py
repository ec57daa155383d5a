"""An estimator as a model store and as a pickle. Both hold the fitted model in the stored format."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator

from ntsdr_scale._runtime.internals import output_choices
from ntsdr_scale.model.fitted import Model, SavedEstimator
from ntsdr_scale.storage.format import packed, unpacked, write_estimator
from ntsdr_scale.storage.opening import StorageOptions
from ntsdr_scale.storage.output import StrPath


class SavingMixin(BaseEstimator):
    _stored_name: ClassVar[str]  # set by each class that ``load`` knows
    _model: Model

    def save(self, path: StrPath, *, overwrite: bool = False, storage_options: StorageOptions | None = None) -> None:
        """Write the model as a zarr group of arrays and JSON. A crash leaves the earlier model or this one.

        Parameters
        ----------
        path : str or path
            Path or URL of the model.
        overwrite : bool, default=False
            Replace an earlier model at ``path``.
        storage_options : dict, default=None
            Options for fsspec, for a URL. By default, the estimator's.
        """
        options = self._storage_options() if storage_options is None else storage_options
        write_estimator(path, self._saved(self._fitted), overwrite=overwrite, storage_options=options)

    def __getstate__(self) -> dict[str, Any]:
        """An estimator that is sent off to be fitted needs its ``storage_options``. A fitted one is saved without."""
        if "_model" in vars(self):
            return vars(self._without_secrets()) | {"_model": packed(self._model)}
        return {
            name: dict(value) if name == "storage_options" and value else value for name, value in vars(self).items()
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A parameter that is newer than the pickle takes its default."""
        defaults = {name: each.default for name, each in inspect.signature(self._stored_class()).parameters.items()}
        for name, value in (defaults | state).items():
            setattr(self, name, unpacked(value) if name == "_model" else value)

    def __copy__(self) -> Self:
        duplicate = type(self).__new__(type(self))
        duplicate.__dict__.update(vars(self))
        return duplicate

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        duplicate = memo[id(self)] = type(self).__new__(type(self))
        duplicate.__dict__.update(copy.deepcopy(vars(self), memo))
        return duplicate

    def _storage_options(self) -> StorageOptions | None:
        return self.reducer_params()["storage_options"]

    def _without_secrets(self) -> Self:
        duplicate = copy.copy(self)
        for name, value in vars(self).items():
            if name == "storage_options" or isinstance(value, SavingMixin):
                setattr(duplicate, name, value._without_secrets() if isinstance(value, SavingMixin) else None)
        return duplicate

    def _stored_class(self) -> type:
        """A user's subclass is saved as the class of ours that it extends."""
        return next(each for each in type(self).__mro__ if "_stored_name" in vars(each))

    def _saved(self, model: Model | None = None) -> SavedEstimator:
        params = {}
        for name in inspect.signature(self._stored_class()).parameters:
            value = getattr(self, name)
            if isinstance(value, SavingMixin):
                value = value._saved()
            elif isinstance(value, np.dtype | type):
                value = np.dtype(value).name
            elif name == "storage_options" or isinstance(value, np.random.RandomState | np.random.Generator):
                value = None  # secrets and a generator's state stay out of the store
            elif name == "class_weight" and isinstance(value, Mapping):
                value = list(value.items())  # the keys of a stored dict are text
            params[name] = value
        shape, names = (None, None) if model is None else (self._input_shape, getattr(self, "feature_names_in_", None))
        return SavedEstimator(self._stored_name, params, model, shape, names, output_choices(self))
