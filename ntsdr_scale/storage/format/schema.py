"""Version 3 of the model and checkpoint formats: their record types, and objects to and from a tree of plain values.

Each decomposition and each solver adds the types of its own.
In a tree, a record is a dict with its type under ``TYPE``.
"""

import os
from collections.abc import Callable
from typing import Any

from ntsdr_scale.features.basis import Basis
from ntsdr_scale.features.kernels import Kernel
from ntsdr_scale.features.protocol import Cores
from ntsdr_scale.features.readout import ModeFunctions, Readout
from ntsdr_scale.features.response import ResponseMap
from ntsdr_scale.features.table import decomposition_records, unknown_record
from ntsdr_scale.model.fitted import FitState, Model, SavedEstimator
from ntsdr_scale.model.metadata import DataFingerprint, TrainingMetadata, ValueRange
from ntsdr_scale.model.solving import HeadInputs, HeldOutFit
from ntsdr_scale.model.statistics import Recipe, Statistics
from ntsdr_scale.robust.duplicates import DistinctCountSketch
from ntsdr_scale.robust.stage import RobustFilter
from ntsdr_scale.solvers.heads import KernelRidgeHead, LDAHead, Trend
from ntsdr_scale.solvers.held_out import HeldOut
from ntsdr_scale.solvers.nuisance import Adjustment, Nuisance
from ntsdr_scale.solvers.reservoir import Reservoir
from ntsdr_scale.solvers.solution import Solution, SolveSettings
from ntsdr_scale.solvers.table import SOLVERS
from ntsdr_scale.storage.format.records import TYPE
from ntsdr_scale.stored import Stored

VERSION = 3
COMMON = (
    Stored("estimator", SavedEstimator, "name params model input_shape feature_names output"),
    Stored("fit_state", FitState, "seed settings data scores model decompositions"),
    Stored("held_out", HeldOut, "losses least_eta ratios row_loss group_eta"),
    Stored(
        "model",
        Model,
        "decomposition map_settings response_settings solve_settings candidates recipe head_inputs "
        "origin=metadata statistics solution=solved reference reference_summed",
    ),
    Stored("origin", TrainingMetadata, "response_shape axes reading value_range marks=fingerprint held_out"),
    Stored("value_range", ValueRange, "typical levels spreads typical_spread"),
    Stored("marks", DataFingerprint, "rows digests"),
    Stored("solve_settings", SolveSettings, "form n_components eta epsilon max_iter tol least_penalty group_penalty"),
    Stored(
        "recipe",
        Recipe,
        "feature_map response_map summation=accumulator capacity=reservoir_size screen=robust_filter "
        "adjustment first_format",
    ),
    Stored("nuisance", Nuisance, "groups columns covariates"),
    Stored("adjustment", Adjustment, "center_groups offsets"),
    Stored("response_map", ResponseMap, "mean scale basis knots"),
    Stored("basis", Basis, "kernel landmarks maps"),
    Stored("kernel", Kernel, "name gamma symmetric"),
    Stored("head_inputs", HeadInputs, "calibration held_out_ratios by_groups"),
    Stored("held_out_fit", HeldOutFit, "classes fitted y weights"),
    Stored("statistics", Statistics, "n_rows classes sums kept=reservoir census=distinct n_outliers"),
    Stored(
        "kept_samples", Reservoir, "terms y weights tickets=priorities capacity signatures=sketches groups nuisance"
    ),
    Stored("screen", RobustFilter, "centre=center usual=scale limit classes"),
    Stored("census", DistinctCountSketch, "signatures=sketches y weights total"),
    Stored("cores", Cores, "values"),
    Stored(
        "solution", Solution, "readout functions n_components spectrum rounds ridge_path head dimensions has_signal"
    ),
    Stored("readout", Readout, "feature_map mixing offset gain"),
    Stored("mode_functions", ModeFunctions, "feature_map factors"),
    Stored("discriminant", LDAHead, "weights intercepts inverse_temperature"),
    Stored("link", KernelRidgeHead, "projection offset basis coefficients intercepts bounds trends support slopes"),
    Stored("trend", Trend, "target center coefficients ends levels slopes"),
)


def record_types() -> list[Stored]:
    return [*COMMON, *decomposition_records(), *(record for solver in SOLVERS for record in solver.stored)]


def to_tree(value: object) -> Any:
    by_class = {each.holder: each for each in record_types()}

    def convert(each: object) -> Any:
        if isinstance(each, os.PathLike):
            return os.fspath(each)
        if (stored := by_class.get(type(each))) is None:
            return mapped(convert, each)
        return {TYPE: stored.name} | {name: convert(getattr(each, own)) for name, own in stored.attributes.items()}

    return convert(value)


def from_tree(tree: object) -> Any:
    """Build the objects of a tree. No class is made but those of ``record_types``."""
    by_name = {each.name: each for each in record_types()}

    def convert(node: object) -> Any:
        if not isinstance(node, dict) or TYPE not in node:
            return mapped(convert, node)
        if node[TYPE] not in by_name:
            raise unknown_record(node[TYPE])
        stored = by_name[node[TYPE]]
        return stored.holder(**{stored.attributes[name]: convert(each) for name, each in node.items() if name != TYPE})

    return convert(tree)


def mapped(convert: Callable[[Any], Any], value: object) -> Any:
    """Convert what a list, a tuple or a dict holds. Anything else stays as it is."""
    if isinstance(value, dict):
        return {name: convert(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(convert, value))
    return value
