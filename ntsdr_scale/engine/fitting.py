"""A whole fit: scan y, read the pilot, design the model, and make one pass."""

import math
from collections.abc import Callable

import numpy as np

from ntsdr_scale._runtime.allocator import release_freed_memory
from ntsdr_scale._runtime.progress import progress_bar
from ntsdr_scale._runtime.threads import one_blas_thread
from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.applying import RangeWatch
from ntsdr_scale.engine.checkpoint import Checkpoint
from ntsdr_scale.engine.scheduling import Scheduler, reduce_on_cluster
from ntsdr_scale.engine.summing import Summariser, sum_collection
from ntsdr_scale.model.fitted import Model, check_stretched_size, check_two_classes
from ntsdr_scale.model.metadata import DataFingerprint, TrainingMetadata, ValueRange
from ntsdr_scale.model.statistics import Statistics, join_classes
from ntsdr_scale.solvers.protocol import Dimensions
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.scan import has_classes, scan_response
from ntsdr_scale.sources.values import class_labels
from ntsdr_scale.storage.output import StrPath
from ntsdr_scale.tuning.design import design_model
from ntsdr_scale.tuning.memory import Workload, choose_layout
from ntsdr_scale.tuning.options import Options
from ntsdr_scale.tuning.pilot import among_weighted, pilot_size, read_pilot
from ntsdr_scale.tuning.plan import Plan, affordable, estimate


def plan_collection(data: Collection, options: Options) -> Plan:
    """Estimate a fit, reading at most the first labels."""
    n_classes = None
    if data.y is not None and has_classes(data, options.response):
        rows = range(min(len(data), 2**16))
        n_classes = len(np.unique(class_labels(data.y.read(0, len(rows)), rows, data.y.name)))
    return estimate(data, options, n_classes, Scheduler())


def fit_collection(
    data: Collection,
    options: Options,
    seed: int,
    *,
    seeded: bool,
    head: bool,
    checkpoint_path: StrPath | None = None,
    more_to_come: bool = False,
) -> Model:
    """Return the model of ``data``, not yet solved. An unseeded fit that resumes takes the checkpoint's seed."""
    _check_enough(data, options, more_to_come)
    checkpoint = Checkpoint(checkpoint_path, data, options, seed, seeded=seeded, head=head)
    scan = scan_response(data, has_classes(data, options.response), reduce_on_cluster)
    if scan.classes is not None and not more_to_come:
        check_two_classes(scan.classes)
        form, size = options.solver.settings.form, options.solver.settings.n_components
        if form == "stretched" and isinstance(size, int) and size > len(scan.classes):
            check_stretched_size(size, len(scan.classes), True)
    options = checkpoint.narrowed(options)
    options = affordable(data, options, None if scan.classes is None else len(scan.classes), Scheduler())

    state, n, size = checkpoint.state, len(data), pilot_size(len(data), options.sample_shape, options.exact)
    pilot = read_pilot(data, scan, size, state.seed)
    checkpoint.check_data(data, scan, pilot)
    _between_phases(data, options)
    if state.model is None:
        pilot = among_weighted(pilot, data, scan, size, state.seed)
        shown = options.verbose and options.scores_settings
        with (
            one_blas_thread(not options.exact),
            progress_bar("Searching", None, shown=shown, unit="candidates") as advance,
        ):

            def on_score() -> None:
                advance(1)
                _between_phases(data, options)
                checkpoint.save()

            assert data.y is not None
            usual, marks = ValueRange.of(pilot.samples), DataFingerprint.of(pilot.samples, pilot.rows)
            origin = TrainingMetadata(data.y.shape[1:], data.modes, data.reading, usual, marks)
            state.model = design_model(
                pilot, scan.classes, options, origin, state.seed, head=head, scores=state.scores, on_score=on_score
            )
        state.scores = {}
        checkpoint.save()
    del pilot
    _between_phases(data, options)
    model = state.model
    if model.statistics is not None and model.statistics.n_rows == n:
        return model

    def save(statistics: Statistics) -> None:
        state.model = model.with_statistics(statistics)
        checkpoint.save()

    running = options.memory_limit, options.verbose
    total = _sum(model, data, scan.classes, *running, total=model.statistics, save=save if checkpoint.path else None)
    _between_phases(data, options)
    return model.with_statistics(total)


def extend_model(model: Model, data: Collection, memory_limit: int | None, verbose: bool) -> Model:
    """Return the model of its own samples and ``data``, with the same feature map."""
    classes = has_classes(data, model.response_settings["response"])
    assert data.y is not None
    if math.prod(data.y.shape[1:]) != math.prod(model.origin.response_shape):
        raise ValueError(
            f"Each response has shape {data.y.shape[1:]} here, but {model.origin.response_shape} in the earlier "
            "batches. Give every batch the same columns."
        )
    found, seen = scan_response(data, classes, reduce_on_cluster).classes, model.statistics
    if seen is not None and seen.classes is not None and found is not None:
        found = join_classes(seen.classes, found)
    rows_before, usual = 0 if seen is None else seen.n_rows, model.origin.value_range
    return model.adding(_sum(model, data, found, memory_limit, verbose, rows_before, usual))


def workload(model: Model, data: Collection, classes: Array | None) -> Workload:
    """Return the sizes of a model's pass over ``data``."""
    recipe, dtype = model.recipe, model.recipe.feature_map.dtype
    sizes = Dimensions(model.map_settings, model.cost, recipe.n_responses(classes), classes is not None, dtype)
    return Workload(data.X, model.cost, dtype, recipe.summation.cost(sizes), columns=data.summed_columns)


def _sum(
    model: Model,
    data: Collection,
    classes: Array | None,
    memory_limit: int | None,
    verbose: bool,
    rows_before: int = 0,
    usual: ValueRange | None = None,
    total: Statistics | None = None,
    save: Callable[[Statistics], None] | None = None,
) -> Statistics:
    recipe, scheduler = model.recipe, Scheduler()
    layout = choose_layout(workload(model, data, classes), scheduler, memory_limit)
    scheduler.limit_threads(layout.threads)
    summariser = Summariser(
        recipe, classes, layout.batch_rows, layout.read_rows, rows_before, RangeWatch(usual, data.X.name)
    )
    return sum_collection(data, summariser, layout, scheduler, verbose=verbose, total=total, save=save)


def _between_phases(data: Collection, options: Options) -> None:
    if options.memory_limit or not data.X.in_memory:  # many small fits in memory are faster without it
        release_freed_memory()


def _check_enough(data: Collection, options: Options, more_to_come: bool) -> None:
    if len(data) < 2:
        raise ValueError(f"{data.X.name} has only 1 sample, too few to set a feature map. Give at least two.")
    if options.solver.keeps_all:
        if data.weights is not None:
            raise ValueError("This solver's exact mode takes no sample_weight. Repeat the rows, or use exact=False.")
        if more_to_come:
            raise ValueError("This solver's exact mode needs all samples at once. Use fit, or exact=False.")
