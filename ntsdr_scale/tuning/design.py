"""From the pilot to a blank model: the settings, the feature maps and the ridges."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.protocol import Cost, FeatureMap, Settings, Terms
from ntsdr_scale.features.response import ResponseMap, normal_scores, rank_knots, response_features, skewed_targets
from ntsdr_scale.features.streaming import stream_terms
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.model.metadata import TrainingMetadata
from ntsdr_scale.model.solving import HeadInputs, HeldOutFit
from ntsdr_scale.model.statistics import Recipe, Statistics
from ntsdr_scale.robust.duplicates import sketch_samples
from ntsdr_scale.robust.stage import RobustFilter
from ntsdr_scale.solvers.held_out import HeldOut
from ntsdr_scale.solvers.nuisance import MIN_RESPONSE_SHARE, Adjustment, Nuisance, check_response_remains
from ntsdr_scale.solvers.protocol import MappedPilot
from ntsdr_scale.solvers.reservoir import Reservoir
from ntsdr_scale.tuning.options import Options
from ntsdr_scale.tuning.pilot import Pilot, drop_outliers_and_duplicates
from ntsdr_scale.tuning.scoring import CandidateScorer, pilot_response
from ntsdr_scale.tuning.search import SETTINGS_ERRORS, SearchResult, search

MIN_RESERVOIR_ROWS = 256
MAX_RESERVOIR_ROWS = 2048
RESERVOIR_VALUES = 2**20
N_LANDMARKS_Y = 64
WIDE_RHO_Y = 0.1  # the leading response feature is then nearly linear in y


def design_model(
    pilot: Pilot,
    classes: Array | None,
    options: Options,
    metadata: TrainingMetadata,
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
    whole = pilot
    pilot, robust_filter = drop_outliers_and_duplicates(whole, options.robust)
    if pilot.population != options.n:
        options = options.for_samples(pilot.population)
    solver = options.solver
    response_map, response_settings = _design_response(pilot.y, classes, options, seed)
    response = (pilot_response if solver.forms_core else response_features)(response_map, pilot.y, classes)
    adjustment, nuisance = _design_adjustment(pilot, response, options)

    eta = solver.settings.eta[0] if solver.settings.eta else None
    scorer = CandidateScorer(pilot, response, eta, scores, on_score, nuisance=nuisance)
    samples = pilot.samples.reshape(-1, *options.sample_shape)
    found = search(samples, scorer, options, seed)
    if head and options.tuning and options.rho_y is None and found.candidates and scorer.uses_link:
        wide_map, wide_settings = _design_response(pilot.y, None, replace(options, rho_y=WIDE_RHO_Y), seed)
        assert wide_map is not None
        wide = wide_map.features(pilot.y)
        if _wide_response_wins(wide, wide_map.kernel_inputs(pilot.y), found, scorer, options):
            response_map, response_settings, response = wide_map, wide_settings, wide
    if shared_map is None:
        feature_map, terms = found.builder.build(found.settings)
    else:
        feature_map = shared_map(found.decomposition, found.settings)
        terms = stream_terms(feature_map, samples)
    mapped = MappedPilot(feature_map, terms, response_map, pilot.y, response, pilot.weights, scorer.folds, seed)
    accumulator, solve_settings, candidates = solver.design(mapped)
    solve_settings = replace(solve_settings, least_penalty=found.least_penalty)

    cost = found.settings.cost(options.sample_shape)
    # The reference rows may take as much room as the features' covariance, except in each of many folds.
    room = cost.core_size**2 // 2 if solver.forms_core else 4 * RESERVOIR_VALUES
    room = room if shared_map is None or classes is None else 0
    size = _reservoir_size(cost, max(room, RESERVOIR_VALUES))
    sketches = None if robust_filter is None or pilot.sketches is None else robust_filter.standardise(pilot.sketches)
    reference = Reservoir.of(terms, pilot.y, pilot.weights, pilot.rows, size, sketches, pilot.group_labels, nuisance)
    head_inputs = HeadInputs(None if classes is None else reference, found.held_out_ratios)
    if solver.forms_core and scorer.folds is not None and scorer.has_enough:
        held_out = scorer.group_fit(feature_map.core(terms), found.settings if shared_map is None else None)
        solve_settings = replace(solve_settings, group_penalty=held_out.group_eta * math.sqrt(scorer.count))
        head_inputs = replace(head_inputs, held_out_ratios=held_out.ratios)
        # With covariates this fit is of the adjusted features, which a head never gets.
        if classes is not None and response.shape[1] == len(classes) and not pilot.covariates:
            assert held_out.fitted is not None
            head_inputs = replace(head_inputs, by_groups=HeldOutFit(classes, held_out.fitted, pilot.y, scorer.weights))

    keeps_samples = head and (classes is None or not solver.forms_core)
    capacity = _reservoir_size(cost, RESERVOIR_VALUES) if keeps_samples else 0
    return Model(
        decomposition=found.decomposition,
        map_settings=found.settings,
        response_settings=response_settings,
        solve_settings=solve_settings,
        candidates=found.candidates + candidates,
        recipe=Recipe(feature_map, response_map, accumulator, capacity, robust_filter, adjustment),
        head_inputs=head_inputs if head else None,
        metadata=metadata,
        statistics=_all_samples(whole, classes, feature_map, terms, robust_filter) if solver.keeps_all else None,
        reference=reference,
    )


def _design_response(
    y: Array, classes: Array | None, options: Options, seed: int
) -> tuple[ResponseMap | None, dict[str, object]]:
    """Return the map of a continuous response, and what the response's parameters became."""
    transform = options.response_transform
    if classes is not None:
        return None, {"n_landmarks_y": None, "rho_y": None, "response": "classes"}
    solver = options.solver
    if transform == "ranks" and not solver.forms_core:
        raise ValueError("response_transform='ranks' needs the refined solver. Leave it out, or transform y yourself.")
    count = options.n_landmarks_y or N_LANDMARKS_Y
    rho = options.rho_y or 1.0
    settings: dict[str, object] = {"n_landmarks_y": count, "rho_y": rho, "response": "continuous"}
    response_map = solver.response_map(y, count, rho, seed)
    if transform == "ranks" or (transform is None and solver.forms_core and skewed_targets(y).any()):
        knots = rank_knots(response_map.standardise(y))
        of_scores = solver.response_map(normal_scores(response_map.standardise(y), knots), count, rho, seed)
        knots[1] = of_scores.standardise(knots[1])
        return replace(response_map, basis=of_scores.basis, knots=knots), settings | {"response_transform": "ranks"}
    return response_map, settings | {"response_transform": "none"}


def _wide_response_wins(
    features: Array, y: Array, found: SearchResult, scorer: CandidateScorer, options: Options
) -> bool:
    """Say whether a regressor predicts ``y`` significantly better with these ``features`` of a wide kernel on it.

    The default kernel's leading feature saturates in y. That suits a curved link, but where y is linear in very many
    features, the saturation is an error that the ridge must fit too.
    """
    if np.prod(options.solver.settings.n_components or 1) > features.shape[1]:
        return False
    feature_map, terms = found.builder.build(found.builder.proxy_settings(found.settings))
    gain = scorer.response_gain(feature_map.core(terms), features, y)
    return gain.size > SETTINGS_ERRORS * gain.error


def _design_adjustment(pilot: Pilot, response: Array, options: Options) -> tuple[Adjustment | None, Nuisance | None]:
    """Return what the model removes, and what the search removes from the pilot."""
    adjustment = Adjustment.of(options.center_groups, pilot.covariates)
    if adjustment is None:
        return None, None
    if not options.solver.forms_core:
        raise ValueError(
            f"center_groups and covariates need the features' covariance, which solver={options.solver.name!r} does "
            "not sum. Use solver='refined'."
        )
    nuisance = adjustment.nuisance(len(pilot.y), pilot.group_labels, pilot.covariates)
    weights = np.ones(len(response)) if pilot.weights is None else pilot.weights
    variance = float(np.sum((response - response.mean(axis=0)) ** 2))
    share = float(np.sum(nuisance.residuals(response, weights)[0] ** 2)) / variance if variance else 1.0
    if len(pilot.y) == pilot.population:
        check_response_remains(share, adjustment.center_groups)
    # A pilot of short runs may see one class of each group, though the collection has more. The solve decides.
    return adjustment, nuisance if share >= MIN_RESPONSE_SHARE else None


def _reservoir_size(cost: Cost, values: int) -> int:
    return min(MAX_RESERVOIR_ROWS, max(MIN_RESERVOIR_ROWS, values // cost.term_values))


def _all_samples(
    pilot: Pilot, classes: Array | None, feature_map: FeatureMap[Any], terms: Terms, robust_filter: RobustFilter | None
) -> Statistics:
    """Return the statistics of a solver that keeps every sample: the whole collection, without its outliers."""
    n = len(pilot.y)
    samples = pilot.samples[:]
    rows = np.arange(n)
    sketches = None
    if robust_filter is not None:
        screened = robust_filter.screen(sketch_samples(samples), pilot.y)
        assert screened.outliers is not None and screened.sketches is not None
        rows = rows[~screened.outliers]
        sketches = screened.sketches[rows]
    if len(terms) < n:
        terms = feature_map.terms(samples[rows])
    kept = Reservoir(terms, pilot.y[rows], np.ones(len(rows)), rows, n, sketches)
    return Statistics(n, classes, None, kept, n_outliers=n - len(rows))
