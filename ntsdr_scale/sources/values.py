"""The one place where the values of X and of the columns beside it are checked, a block at a time."""

import threading
import warnings
from dataclasses import dataclass, field
from typing import Any
from uuid import uuid4

import numpy as np

from ntsdr_scale._runtime.cluster import running_task
from ntsdr_scale.arrays import Array
from ntsdr_scale.exceptions import DataMismatchWarning, OutlierWarning
from ntsdr_scale.features.protocol import FeatureMap
from ntsdr_scale.model.metadata import ValueRange

MAX_VALUE = 1e300  # a sum of larger ones would overflow
OUTLIER_RATIO = 1e8
MAX_RATIO = {"float32": 1e14, "float64": 1e100}
MAX_WEIGHT = 1e20  # its square, and its product with float32 features, must not overflow
Rows = Array | range  # the place of each row of a block in its collection

_warning_lock = threading.Lock()


def real_numbers(block: Array, rows: Rows, name: str) -> Array:
    """Return ``block`` as a plain array of finite real numbers, copied only where its type requires."""
    if np.ma.is_masked(block):
        _refuse(np.ma.getmaskarray(block), rows, name, "has masked entries", "Drop it, or use .filled()")
    block = np.asarray(block)
    if block.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} is {block.dtype}. Pass its magnitude or its real part.")
    if block.dtype.kind in "mMV":
        raise ValueError(f"{name} holds {block.dtype} values, not real numbers. Convert them to numbers.")
    if block.dtype.kind not in "biuf":
        import pandas as pd

        try:
            block = np.where(pd.isna(block), np.nan, block.astype(object)).astype(np.float64)
        except (ValueError, TypeError, OverflowError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"{name} must hold real numbers, all samples of one shape: {error}.") from None
    if block.dtype.kind == "f":
        if block.dtype.itemsize not in (4, 8):
            block = block.astype(np.float64)
        if not -MAX_VALUE <= float(block.min(initial=0)) <= float(block.max(initial=0)) <= MAX_VALUE:
            if not np.isfinite(block).all():
                _refuse(~np.isfinite(block), rows, name, "holds NaN or infinity", "Drop it, or fill in those entries")
            cause = f"has values above {MAX_VALUE:g}"
            _refuse(np.abs(block) > MAX_VALUE, rows, name, cause, "Check its unit and any fill value")
    return block


def check_in_range(samples: Array, rows: Rows, name: str, feature_map: FeatureMap[Any]) -> None:
    """Refuse a sample so far beyond the pilot's scale that its features would overflow."""
    limit = feature_map.centre + feature_map.scale * MAX_RATIO[feature_map.dtype]
    if samples.dtype.kind != "f" and limit > 256.0**samples.itemsize:
        return
    if max(float(samples.max()), -float(samples.min())) > limit:
        cause = f"has values above {limit:.3g}, far beyond the others' scale of {feature_map.scale:.3g}"
        _refuse(np.abs(samples, dtype=np.float64) > limit, rows, name, cause, "Check its unit and any fill value")


def warn_of_outlier(samples: Array, rows: Rows, name: str) -> None:
    """Warn of a sample that is orders of magnitude larger than the others: such values are seldom measurements."""
    axes = tuple(range(1, samples.ndim))
    peaks = np.maximum(samples.max(axis=axes).astype(np.float64), -samples.min(axis=axes).astype(np.float64))
    if peaks.any() and peaks.max() / OUTLIER_RATIO > (typical := np.median(peaks[peaks > 0])):
        warnings.warn(
            f"Sample {rows[int(peaks.argmax())]} of {name} has values up to {peaks.max():.3g}, where {typical:.3g} is "
            "typical. Check its unit and any fill value.",
            OutlierWarning,
            stacklevel=2,
        )


@dataclass(eq=False)
class RangeCheck:
    """Warns once in a pass, whatever the number of threads and workers, of samples outside the training range."""

    usual: ValueRange | None
    name: str
    warned: bool = False
    token: str = field(default_factory=lambda: uuid4().hex)

    def check(self, samples: Array, rows: range) -> None:
        if self.warned or self.usual is None or (mismatch := self.usual.mismatch(samples)) is None:
            return
        with _warning_lock:
            if self.warned:
                return
            self.warned = True
        which = f"sample {rows[0]}" if len(rows) == 1 else f"samples {rows[0]} to {rows[-1]}"
        message = f"The values of {which} of {self.name} {mismatch}"
        if running_task() is None:
            warnings.warn(message, DataMismatchWarning, stacklevel=2)
            return
        import distributed

        # Each worker has its own copy of this object, and its own warnings reach only its log.
        if distributed.Lock(f"ntsdr-warning-{self.token}").acquire(timeout=0.05):
            distributed.warn(message, DataMismatchWarning)


def class_labels(block: Array, rows: Rows, name: str) -> Array:
    """Return ``block`` as (n,) labels that sort, none of them missing."""
    import pandas as pd

    if block.dtype.kind == "V":
        raise ValueError(f"{name} holds records ({block.dtype}), not labels. Pass one of their fields.")
    missing = np.ma.getmaskarray(block).reshape(len(block))
    labels = np.asarray(block).reshape(len(block))
    if labels.dtype.kind == "T":
        labels = labels.astype(object)
    elif not labels.dtype.isnative:
        labels = labels.astype(labels.dtype.newbyteorder("="))
    if labels.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} is {labels.dtype}. Use integers or text for classes.")
    missing = missing | (~np.isfinite(labels) if labels.dtype.kind == "f" else pd.isna(labels))
    if missing.any():
        _refuse(missing, rows, name, "has no label (NaN, infinity or None)", "Drop it, or give it one")
    return _plain_labels(labels, name) if labels.dtype.kind == "O" else labels


def responses(block: Array, rows: Rows, name: str, classes: bool) -> Array:
    """Return labels (n,), or numbers (n, n_targets) in float64."""
    if classes:
        return class_labels(block, rows, name)
    return real_numbers(block, rows, name).astype(np.float64).reshape(len(block), -1)


def covariate_values(block: Array, rows: Rows, name: str) -> Array:
    """Return a covariate as (n,) finite numbers, or as labels if it is not numeric."""
    check = real_numbers if block.dtype.kind in "biuf" or holds_floats(block) else class_labels
    return check(block, rows, f"the covariate {name!r}")


def sample_weights(block: Array, rows: Rows, name: str) -> Array:
    """Return ``block`` as (n,) weights in float64, none of them negative."""
    weights = real_numbers(block, rows, name).astype(np.float64)
    if (weights < 0).any():
        _refuse(weights < 0, rows, name, "has a negative weight", "Use weights of zero or more")
    if (weights > MAX_WEIGHT).any():
        _refuse(weights > MAX_WEIGHT, rows, name, f"is above {MAX_WEIGHT:g}", "Divide the weights by their mean")
    return weights


def as_objects_if_mixed(items: list | tuple) -> Array | list | tuple:
    """Keep numpy from turning a number or NaN among text into text, or integers of over 63 bits into floats."""
    kinds = set(map(type, items))
    mixed_text = len(kinds) > 1 and any(issubclass(kind, str | bytes) for kind in kinds)
    return np.fromiter(items, object, len(items)) if mixed_text or (kinds == {int} and max(items) >= 2**63) else items


def holds_floats(block: Array) -> bool:
    """Say whether these responses count as continuous when the user has not said."""
    if block.dtype.kind == "O":
        from pandas.api.types import infer_dtype

        return infer_dtype(np.ravel(block)) in ("floating", "mixed-integer-float", "decimal")
    return block.dtype.kind == "f"


def _plain_labels(labels: Array, name: str) -> Array:
    """Give Python numbers a numeric dtype, and refuse objects that do not sort."""
    from pandas.api.types import infer_dtype

    kind = infer_dtype(labels)
    if kind in ("integer", "boolean", "floating", "mixed-integer-float"):
        return np.asarray(as_objects_if_mixed(labels.tolist()))
    if kind not in ("string", "bytes"):
        try:
            sorted(set(labels))
        except TypeError:
            kinds = ", ".join(sorted({type(label).__name__ for label in labels}))
            raise ValueError(
                f"The labels in {name} cannot be sorted: their types are {kinds}. Make them all text or all numbers."
            ) from None
    return labels


def _refuse(bad: Array, rows: Rows, name: str, cause: str, remedy: str) -> None:
    first = int(np.argmax(bad.reshape(len(bad), -1).any(axis=1)))
    raise ValueError(f"Sample {rows[first]} of {name} {cause}. {remedy}, then try again.")
