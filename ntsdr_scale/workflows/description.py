"""What a store or a model holds, in JSON values."""

from collections import Counter
from typing import Any

import numpy as np
import zarr

from ntsdr_scale.decompositions import decomposition_name
from ntsdr_scale.estimators.base import StreamingEstimator
from ntsdr_scale.estimators.loading import load
from ntsdr_scale.evaluation.wording import fitted_settings, json_values, label_texts
from ntsdr_scale.model.fitted import FitState
from ntsdr_scale.sources.base import Source
from ntsdr_scale.sources.collection import Collection, open_store
from ntsdr_scale.sources.scan import has_classes
from ntsdr_scale.storage.format import read_checkpoint
from ntsdr_scale.storage.opening import StorageOptions, describe, open_node
from ntsdr_scale.storage.output import MARK, StrPath

MAX_DISTINCT_LABELS = 100_000


def describe_store(path: StrPath, storage_options: StorageOptions | None = None) -> dict[str, Any]:
    """Describe a sample store, a bare array, a model, stored predictors or a checkpoint. No sample is read.

    Parameters
    ----------
    path : str or path
        A path or a URL.
    storage_options : dict, default=None
        Passed to fsspec.

    Returns
    -------
    description : dict
        JSON values. Its "kind" is "samples", "array", "model", "predictors" or "checkpoint".
    """
    node = open_node(path, storage_options)
    mark = node.attrs.get(MARK)
    kind = mark.get("kind") if isinstance(mark, dict) else None
    if kind == "model":
        description = describe_model(load(path, storage_options))
    elif kind == "checkpoint":
        description = _checkpoint(read_checkpoint(path, storage_options))
    elif isinstance(node, zarr.Array):
        description = {"kind": "predictors" if kind == "predictors" else "array", **_array(node)}
    else:
        description = _samples(open_store(path, storage_options))
    return json_values({"path": describe(node), **description})


def describe_model(model: StreamingEstimator) -> dict[str, Any]:
    """Describe a fitted estimator in JSON values."""
    params = model.reducer_params()
    description = {
        "kind": "model",
        "estimator": type(model).__name__,
        "decomposition": decomposition_name(params["decomposition"]),
        "form": model.form,
        "solver": params["solver"],
        "exact": params["exact"],
        "seed": params["random_state"],
        "n_samples": model.n_samples_seen_,
        "sample_shape": model.sample_shape_,
        "modes": model.modes_,
        "classes": getattr(model, "classes_", None),
        "held_out": model.held_out_,
    }
    if model.n_samples_seen_:
        settings = fitted_settings(model.params_)
        description["decomposition"] = settings["decomposition"]
        description |= {"n_predictors": len(model.spectrum_), "settings": settings, "spectrum": model.spectrum_}
        description |= {"n_outliers": model.n_outliers_, "n_effective": model.n_effective_}
        description["evidence_shares"] = model.evidence_shares_
        description |= {"center_groups": model.centers_groups_, "covariates": model.covariate_names_}
    return json_values(description)


def _array(array: zarr.Array) -> dict[str, Any]:
    return {
        "n_samples": array.shape[0] if array.ndim else 0,
        "sample_shape": array.shape[1:],
        "dtype": str(array.dtype),
        "chunks": array.chunks,
        "bytes": array.nbytes,
    }


def _samples(data: Collection) -> dict[str, Any]:
    description = {"kind": "samples", **_array(data.X.array), "modes": data.modes, "response": None}
    if data.y is not None and len(data):
        if has_classes(data, None):
            description |= {"response": "classes", "class_counts": _counts(data, data.y)}
        else:
            ends = np.array([(np.nanmin(block), np.nanmax(block)) for _, block in data.scan(data.y)])
            targets = int(np.prod(data.y.shape[1:]))
            description |= {"response": "continuous", "n_targets": targets, "range": (np.nanmin(ends), np.nanmax(ends))}
    if data.groups is not None:
        counts = _counts(data, data.groups)
        description["n_groups"] = f"more than {MAX_DISTINCT_LABELS:,}" if counts is None else len(counts)
    return description | {
        "has_ids": data.ids is not None,
        "has_onsets": data.onsets is not None,
        "covariates": list(data.stored_covariates),
    }


def _counts(data: Collection, column: Source) -> dict[str, int] | None:
    """Count each value, unless there are too many to keep."""
    counts: Counter[str | float] = Counter()
    for _, block in data.scan(column):
        counts.update(block.ravel().tolist())
        if len(counts) > MAX_DISTINCT_LABELS:
            return None
    labels = sorted(counts)
    return {text: counts[label] for text, label in zip(label_texts(labels), labels, strict=True)}


def _checkpoint(state: FitState) -> dict[str, Any]:
    statistics = None if state.model is None else state.model.statistics
    return {
        "kind": "checkpoint",
        "stage": "search" if state.model is None else "pass",
        "n_candidates": len(state.scores if state.model is None else state.model.candidates),
        "n_samples_done": 0 if statistics is None else statistics.n_rows,
    }
