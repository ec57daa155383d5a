"""The one place where the values of X, y and the weights are checked, a block at a time."""

from typing import Any

import numpy as np
import pandas as pd

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.feature_map import FeatureMap

LARGEST_RATIO = {"float32": 1e14, "float64": 1e100}
Rows = Array | range  # the place of each row of a block in its collection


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
        try:
            block = np.where(pd.isna(block), np.nan, block.astype(object)).astype(np.float64)
        except (ValueError, TypeError) as error:
            raise type(error)(f"{name} must hold real numbers, all samples of one shape: {error}.") from None
    if block.dtype.kind == "f":
        if block.dtype.itemsize not in (4, 8):
            block = block.astype(np.float64)
        if not np.isfinite(block).all():
            _refuse(~np.isfinite(block), rows, name, "holds NaN or infinity", "Drop it, or fill in those entries")
    return block


def check_in_range(samples: Array, rows: Rows, name: str, feature_map: FeatureMap) -> None:
    """Refuse a sample so far beyond the pilot's scale that its features would overflow."""
    preparation = feature_map.preparation
    centre = 0.0 if preparation.mean is None else float(np.abs(preparation.mean).max())
    limit = centre + preparation.scale * LARGEST_RATIO[feature_map.dtype]
    if samples.dtype.kind == "f" and max(float(samples.max()), -float(samples.min())) > limit:
        cause = f"has values above {limit:.3g}, far beyond the others' scale of {preparation.scale:.3g}"
        _refuse(np.abs(samples, dtype=np.float64) > limit, rows, name, cause, "Check its unit and any fill value")


def class_labels(block: Array, rows: Rows, name: str) -> Array:
    """Return ``block`` as (n,) labels that sort, none of them missing."""
    missing = np.ma.getmaskarray(block).reshape(len(block))
    labels = np.asarray(block).reshape(len(block))
    if labels.dtype.kind == "T":
        labels = np.array(labels.tolist())
    if labels.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} is {labels.dtype}. Use integers or text for classes.")
    missing = missing | (~np.isfinite(labels) if labels.dtype.kind == "f" else pd.isna(labels))
    if missing.any():
        _refuse(missing, rows, name, "has no label (NaN, infinity or None)", "Drop it, or give it one")
    if labels.dtype.kind == "O":
        kind = pd.api.types.infer_dtype(labels)
        if kind in ("mixed", "mixed-integer"):
            kinds = sorted({type(label).__name__ for label in labels})
            if len(kinds) > 1:
                raise ValueError(
                    f"The labels in {name} mix types ({', '.join(kinds)}). Make them all text or all numbers."
                )
        if kind in ("integer", "boolean", "floating", "mixed-integer-float"):
            labels = np.array(labels.tolist())
    return labels


def responses(block: Array, rows: Rows, name: str, classes: bool) -> Array:
    """Return labels (n,), or numbers (n, n_targets) in float64."""
    if classes:
        return class_labels(block, rows, name)
    return real_numbers(block, rows, name).astype(np.float64).reshape(len(block), -1)


def sample_weights(block: Array, rows: Rows, name: str) -> Array:
    weights = real_numbers(block, rows, name).astype(np.float64)
    if (weights < 0).any():
        _refuse(weights < 0, rows, name, "has a negative weight", "Use weights of zero or more")
    return weights


def holds_floats(block: Array) -> bool:
    """Say whether these responses count as continuous when the user has not said."""
    if block.dtype.kind == "O":
        return pd.api.types.infer_dtype(np.ravel(block)) in ("floating", "mixed-integer-float", "decimal")
    return block.dtype.kind == "f"


def _refuse(bad: Any, rows: Rows, name: str, cause: str, remedy: str) -> None:
    first = int(np.argmax(bad.reshape(len(bad), -1).any(axis=1)))
    raise ValueError(f"Sample {rows[first]} of {name} {cause}. {remedy}, then try again.")
