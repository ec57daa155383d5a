"""From the pilot to a blank model: the settings, the feature maps and the ridges."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.features.basis import ROUND_OFF
from ntsdr_scale.features.builder import MapBuilder
from ntsdr_scale.features.components import Components
from ntsdr_scale.features.feature_map import FeatureMap
from ntsdr_scale.features.response import fit_response_map, indicators
from ntsdr_scale.model.dense import dense_grams
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.model.recipe import Recipe, sign_flips, slot_features
from ntsdr_scale.model.solution import Goal, HeadInputs
from ntsdr_scale.model.statistics import KeptSamples, Statistics
from ntsdr_scale.solvers.paper import tune_exact, tune_paper
from ntsdr_scale.solvers.refined.held_out import HeldOut
from ntsdr_scale.tuning.options import Options
from ntsdr_scale.tuning.pilot import FOLDS, Pilot, group_folds
from ntsdr_scale.tuning.plain import N_LANDMARKS_Y, PAPER_RIDGE, plain_dtype, plain_settings
from ntsdr_scale.tuning.search import Choice, Search

KEPT_ROWS, KEPT_VALUES, FEWEST_KEPT_ROWS = 2048, 2**20, 256
SHIFT_ROWS = 256  # a rough mean is enough to keep the sums' digits
PAPER_TUNING_VALUES = 2**23


def design_model(
    pilot: Pilot,
    classes: Array | None,
    options: Options,
    n: int,
    seed: int,
    *,
    head: bool,
    scores: dict[str, HeldOut],
    on_score: Callable[[], None],
) -> Model:
    """Return a model that has seen no samples; in the paper's exact mode, one that holds them all."""
    paper, dtype = options.solver == "paper", plain_dtype(options, n)
    dense = paper and options.exact
    given = options.landmarks if isinstance(options.landmarks, tuple) else None
    builder = MapBuilder(pilot.samples.reshape(-1, *options.sample_shape), dtype, seed, given)
    response_map, n_landmarks_y, rho_y = None, options.n_landmarks_y or N_LANDMARKS_Y, options.rho_y or 1.0
    if classes is None:
        round_off = ROUND_OFF["float64" if paper else "float32"]
        response_map = fit_response_map(
            pilot.y, n_landmarks_y, rho_y, each_column=not paper, round_off=round_off, seed=seed
        )
        response = response_map.features(pilot.y)
    else:
        response = indicators(pilot.y, classes)

    choice = Choice(plain_settings(options, n, builder.offset), [])
    if options.tuning and not paper:
        choice = Search(builder, pilot, response, options, n, scores, on_score).run()
    feature_map, components = builder.build(choice.settings, kernels_only=dense)

    values = choice.settings.rank * sum(choice.settings.project)
    capacity = min(KEPT_ROWS, max(FEWEST_KEPT_ROWS, KEPT_VALUES // values))
    keeps = head and (paper or classes is None)
    shifts = () if dense else _shifts(feature_map, components, paper)
    recipe = Recipe(feature_map, response_map, options.solver, shifts, capacity if keeps else 0)
    statistics = None
    if dense:
        statistics = Statistics(n, classes, None, KeptSamples(components, pilot.y, np.ones(n), pilot.rows, n))
    head_inputs = None
    if head:
        calibration = (
            None if classes is None else KeptSamples.of(components, pilot.y, pilot.weights, pilot.rows, capacity)
        )
        head_inputs = HeadInputs(calibration, choice.transfer)

    iteration = options.max_iter, options.tol
    goal = Goal(options.form, options.n_components, options.eta, options.epsilon, *iteration, choice.least_penalty)
    candidates = choice.candidates
    if paper:
        goal, candidates = _paper_ridges(goal, recipe, statistics, components, response, pilot, options.tuning, seed)
    settings = vars(choice.settings) | {
        "n_landmarks": tuple(min(count, len(components) * feature_map.rank) for count in choice.settings.n_landmarks),
        "n_landmarks_y": None if response_map is None else n_landmarks_y,
        "rho_y": None if response_map is None else rho_y,
        "response": "continuous" if classes is None else "classes",
        "dtype": dtype,
    }
    return Model(recipe, goal, head_inputs, (), settings, candidates, None, statistics)


def _shifts(feature_map: FeatureMap, components: Components, paper: bool) -> tuple[Array, ...]:
    some = components.take(slice(None, None, max(1, len(components) // SHIFT_ROWS)))
    if not paper:
        return (feature_map.core(some).mean(axis=0, dtype=np.float64).astype(feature_map.dtype),)
    features = slot_features(feature_map, some)
    return tuple(
        each.mean(axis=0) * (not basis.kernel.is_constant)
        for each, basis in zip(features, feature_map.bases, strict=True)
    )


def _paper_ridges(
    goal: Goal,
    recipe: Recipe,
    dense: Statistics | None,
    components: Components,
    response: Array,
    pilot: Pilot,
    tuning: str | None,
    seed: int,
) -> tuple[Goal, list[dict[str, Any]]]:
    """Settle eta and epsilon: by cross-validation, by the paper's GCV, or at their plain values."""
    feature_map = recipe.feature_map
    order, copies = len(feature_map.bases), len(sign_flips(feature_map))
    epsilon = goal.epsilon
    if not tuning or (goal.form == "cp" and tuning != "gcv") or goal.form == "stretched":
        epsilon = epsilon or (math.inf if goal.form == "cp" else PAPER_RIDGE,) * order
    if not tuning or (goal.eta and epsilon):
        return replace(goal, eta=goal.eta or (PAPER_RIDGE,) * order, epsilon=epsilon), []
    shuffled = np.random.default_rng(seed).permutation(len(response))
    folds = group_folds(pilot.groups)
    folds = np.argsort(shuffled) % FOLDS if folds is None else folds
    problem = goal.form, goal.n_components
    settings: dict[str, Any] = {
        "method": "gcv" if tuning == "gcv" else "cv",
        "eta": goal.eta,
        "epsilon": epsilon,
        "max_iter": goal.max_iter,
        "tol": goal.tol,
        "centred": recipe.centred,
    }
    if dense is not None:
        assert dense.kept is not None
        tuned = tune_exact(
            *dense_grams(recipe, dense.kept), feature_map.rank, np.tile(folds, copies), *problem, **settings
        )
    else:
        values = copies * sum(shift.size for shift in recipe.shifts)
        rows = np.sort(shuffled[row_slices(len(shuffled), values, values=PAPER_TUNING_VALUES)[0]])
        features = slot_features(feature_map, components.take(rows))
        for each, shift in zip(features, recipe.shifts, strict=True):
            each -= shift
        rows = np.tile(rows, copies)
        weights = None if pilot.weights is None else pilot.weights[rows]
        tuned = tune_paper(features, response[rows], weights, folds[rows], *problem, **settings)
    return replace(goal, eta=tuned.eta, epsilon=tuned.epsilon), tuned.candidates
