"""How each workflow begins: opening a model and its samples, and checking its outputs before the work."""

import copy
import os
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import urlsplit

from ntsdr_scale._runtime.redaction import hide_secrets
from ntsdr_scale.estimators.base import StreamingEstimator
from ntsdr_scale.estimators.loading import load
from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.storage.opening import StorageOptions
from ntsdr_scale.storage.output import StrPath, check_target, is_url, staged
from ntsdr_scale.tuning.options import parse_memory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Estimator = TypeVar("Estimator", bound=StreamingEstimator)

FIGURE_SUFFIXES = ".png", ".svg", ".pdf"


@dataclass(frozen=True, eq=False)
class Output:
    """A path or a URL that may be written."""

    location: Path | str
    kind: str | None  # of store; None for a plain file
    overwrite: bool
    storage_options: StorageOptions | None

    @staticmethod
    def checked(
        path: StrPath,
        suffixes: Sequence[str] = (),
        *,
        kind: str | None = None,
        overwrite: bool,
        inputs: Iterable[object] = (),
        storage_options: StorageOptions | None = None,
    ) -> "Output":
        """Refuse now what would fail only after the long work. The output may not overlap the ``inputs`` on disk."""
        if suffixes and suffix_of(path) not in suffixes:
            raise ValueError(
                f"The output {hide_secrets(path)} has the wrong ending. "
                f"Give a name that ends in {' or '.join(suffixes)}."
            )
        paths = paths_among(inputs)
        location = check_target(path, kind=kind, overwrite=overwrite, inputs=paths, storage_options=storage_options)
        return Output(location, kind, overwrite, storage_options)

    def __str__(self) -> str:
        return hide_secrets(self.location)

    def staged(self) -> AbstractContextManager[Path]:
        """Yield a local path to write to, which becomes the output if the block succeeds."""
        return staged(self.location, kind=self.kind, overwrite=self.overwrite, storage_options=self.storage_options)

    def save_figure(self, ax: "Axes") -> None:
        """Write the figure of ``ax`` in the format that the suffix names."""
        with self.staged() as draft:
            ax.get_figure(root=True).savefig(draft, format=suffix_of(self.location)[1:], dpi=120)  # type: ignore


def output_for(model: StreamingEstimator, path: StrPath, suffixes: Sequence[str] = (), **options: Any) -> Output:
    """Return ``Output.checked``, with the model's storage options."""
    return Output.checked(path, suffixes, storage_options=model.reducer_params()["storage_options"], **options)


def paths_among(inputs: Iterable[object]) -> list[StrPath]:
    """Return the paths and URLs of those models and samples that have one."""
    locations = (each.location if isinstance(each, Collection) else each for each in inputs)
    return [each for each in locations if isinstance(each, str | os.PathLike)]


def suffix_of(path: StrPath) -> str:
    """Return the lower-case suffix of a path, or of a URL without its query."""
    return Path(urlsplit(os.fspath(path)).path if is_url(path) else path).suffix.lower()


def open_model(
    model: StreamingEstimator | StrPath,
    storage_options: StorageOptions | None,
    memory_limit: int | str | None,
    verbose: bool,
) -> StreamingEstimator:
    """Return a fitted estimator, or the one saved at a path, with these settings. The caller's is left as it is."""
    fitted = load(model, storage_options) if isinstance(model, str | os.PathLike) else model
    settings: dict[str, object] = {"verbose": verbose}
    if parse_memory(memory_limit):
        settings["memory_limit"] = memory_limit
    if storage_options:
        settings["storage_options"] = storage_options
    return with_settings(fitted, **settings)


def with_settings(model: Estimator, **settings: object) -> Estimator:
    """Return a copy, still fitted, with other values for parameters that do not affect the fit."""
    if isinstance(model, Predictor):  # its own values, where it has any, replace its reducer's
        reducer = with_settings(model.given_reducer(), **settings)
        return copy.copy(model).set_params(reducer=reducer, **dict.fromkeys(settings))
    return copy.copy(model).set_params(**settings)


def require_predictor(model: StreamingEstimator) -> Predictor:
    """Refuse a bare reducer."""
    if not isinstance(model, Predictor):
        raise TypeError(
            f"The model is a {type(model).__name__}, which transforms but does not predict. Make one with `ntsdr fit`."
        )
    return model
