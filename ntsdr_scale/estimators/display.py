"""How an estimator shows itself: with no solve started, and with no secret."""

import copy
from collections.abc import Callable

from sklearn.base import BaseEstimator

from ntsdr_scale._runtime.redaction import hide_options

SOLVED_ATTRIBUTES = ("params_", "ridge_path_", "spectrum_", "n_components_", "n_iter_")


class _SecretOptions(dict[str, object]):
    """These hide their values wherever they are shown, as by a pipeline or a grid search around the estimator."""

    def __repr__(self) -> str:
        return repr(hide_options(self))


class DisplayMixin(BaseEstimator):
    def __setattr__(self, name: str, value: object) -> None:
        secret = name == "storage_options" and type(value) is dict
        super().__setattr__(name, _SecretOptions(value) if secret else value)  # type: ignore[call-overload]

    def __dir__(self) -> list[str]:
        """Leave out what would start a solve: scikit-learn reads every listed attribute, as does its HTML display."""
        hidden = SOLVED_ATTRIBUTES if self._awaits_solve() else ()
        return [name for name in object.__dir__(self) if name not in hidden and hasattr(self, name)]

    def _repr_mimebundle_(self, **options: object) -> dict[str, str]:
        return dict(super(DisplayMixin, self._for_notebook())._repr_mimebundle_(**options))

    @property
    def _repr_html_(self) -> Callable[[], str]:
        return super(DisplayMixin, self._for_notebook())._repr_html_

    def _for_notebook(self) -> "DisplayMixin":
        """A notebook lists the predictors' names too, and their number needs the solve."""
        shown = copy.copy(self)
        if self._awaits_solve():
            shown.get_feature_names_out = lambda: None
        return shown

    def _awaits_solve(self) -> bool:
        return hasattr(self, "_model") and self._model.solved is None
