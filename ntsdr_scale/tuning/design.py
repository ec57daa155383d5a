"""From the pilot to a blank model: the settings, the feature maps and the ridges."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import FeatureMap, Settings
from ntsdr_scale.features.response import response_features
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.model.metadata import TrainingMetadata
from ntsdr_scale.model.solving import HeadInputs
from ntsdr_scale.model.statistics import Recipe, Statistics
from ntsdr_scale.solvers.held_out import HeldOut
from ntsdr_scale.solvers.protocol import MappedPilot
from ntsdr_scale.solvers.reservoir import Reservoir
from ntsdr_scale.tuning.options import Options
from ntsdr_scale.tuning.pilot import Pilot, drop_outliers_and_duplicates
from ntsdr_scale.tuning.scoring import CandidateScorer
from ntsdr_scale.tuning.search import search

KEPT_ROWS, KEPT_VALUES, MIN_KEPT_ROWS = 2048, 2**20, 256
N_LANDMARKS_Y = 64


def design_model(
    pilot: Pilot,
    classes: Array | None,
    options: Options,
    origin: TrainingMetadata,
    seed: int,
    *,
    head: bool,
    scores: dict[str, HeldOut],
    on_score: Callable[[], None],
    shared_map: Callable[[str, Settings], FeatureMap[Any]] | None = None,
) -> Model:
    """Return a model that has seen no samples; for a solver that keeps them all, one that holds them.

    ``shared_map`` gives the map of a decomposition and its settings, in place of one built from this pilot.
    """
    whole, (pilot, screen) = pilot, drop_outliers_and_duplicates(pilot)
    if pilot.population != options.n:
        options = options.for_samples(pilot.population)
    solver, response_map = options.solver, None
    response_settings: dict[str, object] = {"n_landmarks_y": None, "rho_y": None, "response": "classes"}
    if classes is None:
        count, rho = options.n_landmarks_y or N_LANDMARKS_Y, options.rho_y or 1.0
        response_map = solver.response_map(pilot.y, count, rho, seed)
        response_settings = {"n_landmarks_y": count, "rho_y": rho, "response": "continuous"}
    response = response_features(response_map, pilot.y, classes)

    judge = CandidateScorer(pilot, response, solver.settings.eta[0] if solver.settings.eta else None, scores, on_score)
    samples = pilot.samples.reshape(-1, *options.sample_shape)
    found = search(samples, judge, options, seed)
    if shared_map is None:
        feature_map, terms = found.builder.build(found.settings)
    else:
        feature_map = shared_map(found.decomposition, found.settings)
        terms = feature_map.terms(samples)
    mapped = MappedPilot(feature_map, terms, response_map, pilot.y, response, pilot.weights, judge.folds, seed)
    summation, solve_settings, candidates = solver.design(mapped)

    values = found.settings.cost(options.sample_shape).term_values
    capacity = min(KEPT_ROWS, max(MIN_KEPT_ROWS, KEPT_VALUES // values))
    keeps = head and (classes is None or not solver.forms_core)
    statistics = head_inputs = None
    if solver.keeps_all:
        n, signatures = len(whole.y), screen.signatures(whole.samples)
        rows = np.flatnonzero(screen.trust(signatures, whole.y) == 1)
        all_terms = terms if len(terms) == n else feature_map.terms(whole.samples[rows])
        everything = Reservoir(all_terms, whole.y[rows], np.ones(len(rows)), rows, n, signatures[rows])
        statistics = Statistics(n, classes, None, everything)
    if head:
        calibration = None if classes is None else Reservoir.of(terms, pilot.y, pilot.weights, pilot.rows, capacity)
        head_inputs = HeadInputs(calibration, found.held_out_ratios)
    return Model(
        decomposition=found.decomposition,
        map_settings=found.settings,
        response_settings=response_settings,
        solve_settings=replace(solve_settings, least_penalty=found.least_penalty),
        candidates=found.candidates + candidates,
        recipe=Recipe(feature_map, response_map, summation, capacity if keeps else 0, screen),
        head_inputs=head_inputs,
        origin=origin,
        statistics=statistics,
    )
