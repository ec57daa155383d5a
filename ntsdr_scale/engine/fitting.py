"""A whole fit: scan y, read the pilot, design the model, and make one pass."""

import math
from dataclasses import replace
from functools import partial

from ntsdr_scale._runtime.allocator import release_freed_memory
from ntsdr_scale._runtime.progress import progress_bar
from ntsdr_scale._runtime.threads import one_blas_thread
from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.checkpoint import Checkpoint
from ntsdr_scale.engine.passes import Pass
from ntsdr_scale.engine.scheduling import Scheduler
from ntsdr_scale.features.reuse import reusing_features
from ntsdr_scale.model.batch import Batch
from ntsdr_scale.model.fitted import Model, check_stretched_size, check_two_classes
from ntsdr_scale.model.metadata import DataFingerprint, TrainingMetadata, ValueRange
from ntsdr_scale.model.statistics import Recipe, Statistics
from ntsdr_scale.solvers.nuisance import join_labels
from ntsdr_scale.solvers.protocol import Dimensions
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.scan import ResponseScan, count_classes, count_groups, has_classes, scan_response
from ntsdr_scale.storage.locations import StorageOptions, StrPath
from ntsdr_scale.tuning.design import design_model
from ntsdr_scale.tuning.options import Options
from ntsdr_scale.tuning.pilot import pilot_size, read_pilot, read_search_pilot
from ntsdr_scale.tuning.plan import Plan, affordable, estimate, fit_workload


def plan_collection(data: Collection, options: Options) -> Plan:
    """Estimate a fit. Only labels are read."""
    classes = data.y is not None and has_classes(data, options.response)
    return estimate(data, options, count_classes(data) if classes else None, Scheduler())


def fit_collection(
    data: Collection,
    options: Options,
    seed: int,
    *,
    seeded: bool,
    head: bool,
    checkpoint_path: StrPath | None = None,
    more_to_come: bool = False,
    storage_options: StorageOptions | None = None,
) -> Model:
    """Return the model of ``data``, not yet solved. An unseeded fit that resumes takes the checkpoint's seed."""
    check_enough(data, options, more_to_come)
    scheduler = Scheduler()  # one for the whole fit, which must not go on with local threads if its cluster is lost
    checkpoint = Checkpoint(
        checkpoint_path, data, options, seed, seeded=seeded, head=head, storage_options=storage_options
    )
    scan = scan_response(data, has_classes(data, options.response), scheduler.reduce_column)
    if scan.classes is not None and not more_to_come:
        _check_classes(scan.classes, options)
    options = checkpoint.narrowed(options)
    options = affordable(data, options, None if scan.classes is None else len(scan.classes), scheduler)

    with reusing_features(pilot_only=True):
        model = _design(data, options, scan, checkpoint, scheduler, head)
        _between_phases(data, options)
        done = 0 if model.statistics is None else model.statistics.n_rows
        if done == len(data):
            return model

        def save(statistics: Statistics) -> None:
            checkpoint.state.model = model.with_statistics(statistics)
            checkpoint.save()

        fitting = fitting_pass(model, data, scan.classes, options.memory_limit, options.verbose, scheduler)
        summarise = partial(_summarise, model.recipe, scan.classes, 0)
        statistics = fitting.reduce(
            summarise, start=done, initial=model.statistics, save=save if checkpoint.path else None
        )
    return model.with_statistics(statistics)


def extend_model(model: Model, data: Collection, memory_limit: int | None, verbose: bool) -> Model:
    """Return the model of its own samples and ``data``, with the same feature map."""
    classes = has_classes(data, model.response_settings["response"])
    check_response_shape(model, data)
    scheduler = Scheduler()
    found = scan_response(data, classes, scheduler.reduce_column).classes
    seen = model.statistics
    if seen is not None and seen.classes is not None and found is not None:
        found = join_labels(seen.classes, found)
    fitting = fitting_pass(model, data, found, memory_limit, verbose, scheduler)
    fitting = replace(fitting, value_range=model.metadata.value_range)
    return model.adding(fitting.reduce(partial(_summarise, model.recipe, found, 0 if seen is None else seen.n_rows)))


def fitting_pass(
    model: Model,
    data: Collection,
    classes: Array | None,
    memory_limit: int | None = None,
    verbose: bool = False,
    scheduler: Scheduler | None = None,
) -> Pass:
    """Return the pass that gathers a model's statistics over ``data``."""
    recipe = model.recipe
    dtype = recipe.feature_map.dtype
    sizes = Dimensions(model.map_settings, model.cost, recipe.n_responses(classes), classes is not None, dtype)
    n_groups = count_groups(data) if recipe.centers_groups else 0
    job = fit_workload(data, sizes, recipe.accumulator.cost(sizes), n_groups)
    return Pass("Fitting", job, [recipe.feature_map], memory_limit, verbose, classes is not None, scheduler=scheduler)


def _summarise(recipe: Recipe, classes: Array | None, rows_before: int, batch: Batch) -> Statistics:
    """``rows_before`` were seen by earlier calls of ``partial_fit``."""
    return recipe.summarise(replace(batch, rows=rows_before + batch.rows), classes)


def _design(
    data: Collection, options: Options, scan: ResponseScan, checkpoint: Checkpoint, scheduler: Scheduler, head: bool
) -> Model:
    """Read the pilot, and return the checkpoint's model or else a new one that has seen no samples."""
    assert data.y is not None
    state = checkpoint.state
    pilot = None
    if checkpoint.path is not None:  # a checkpoint knows its data by the rows of the smaller pilot
        pilot = read_pilot(data, scan, pilot_size(len(data), options.sample_shape, options.exact), state.seed)
        checkpoint.check_data(data, scan, pilot, scheduler.reduce_column)
    if state.model is not None:
        return state.model
    pilot = read_search_pilot(data, scan, options, state.seed, pilot)
    _between_phases(data, options)
    shown = options.verbose and options.scores_settings
    with one_blas_thread(not options.exact), progress_bar("Searching", None, shown=shown, unit="candidates") as advance:

        def on_score() -> None:
            advance(1)
            _between_phases(data, options)
            checkpoint.save_if_due()

        value_range = ValueRange.of(pilot.samples)
        fingerprint = DataFingerprint.of(pilot.samples, pilot.rows)
        metadata = TrainingMetadata(data.y.shape[1:], data.modes, data.reading, value_range, fingerprint)
        state.model = design_model(
            pilot, scan.classes, options, metadata, state.seed, head=head, scores=state.scores, on_score=on_score
        )
    state.scores = {}
    checkpoint.save()
    return state.model


def _between_phases(data: Collection, options: Options) -> None:
    if options.memory_limit or not data.X.in_memory:  # many small fits in memory are faster without it
        release_freed_memory()


def _check_classes(classes: Array, options: Options) -> None:
    check_two_classes(classes)
    settings = options.solver.settings
    size = settings.n_components
    if settings.form == "stretched" and isinstance(size, int) and size > len(classes):
        check_stretched_size(size, len(classes), True)


def check_response_shape(model: Model, data: Collection) -> None:
    """Refuse responses with other columns than the model was fitted on."""
    assert data.y is not None
    if math.prod(data.y.shape[1:]) != math.prod(model.metadata.response_shape):
        raise ValueError(
            f"Each response has shape {data.y.shape[1:]} here, but {model.metadata.response_shape} in the earlier "
            "samples of this model. Give y the same columns as before."
        )


def check_enough(data: Collection, options: Options, more_to_come: bool = False) -> None:
    """Refuse samples that are too few, or that come in a way which the solver cannot take."""
    if len(data) < 2:
        raise ValueError(f"{data.X.name} has only 1 sample, too few to set a feature map. Give at least two.")
    if options.solver.keeps_all:
        if data.weights is not None:
            raise ValueError("This solver's exact mode takes no sample_weight. Repeat the rows, or use exact=False.")
        if more_to_come:
            raise ValueError("This solver's exact mode needs all samples at once. Use fit, or exact=False.")
