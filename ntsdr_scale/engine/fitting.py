"""A whole fit: scan y, read the pilot, design the model, and make one pass."""

import math
from dataclasses import replace

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.engine.allocator import release_freed_memory
from ntsdr_scale.engine.checkpoint import Checkpoint
from ntsdr_scale.engine.scheduling import Scheduler
from ntsdr_scale.engine.summing import Summariser, sum_collection
from ntsdr_scale.io.output import StrPath
from ntsdr_scale.model.fitted import Model, check_stretched_size, check_two_classes
from ntsdr_scale.model.statistics import Statistics, join_classes
from ntsdr_scale.planning.layout import Job
from ntsdr_scale.planning.memory import choose_layout, fit_memory
from ntsdr_scale.planning.plan import Plan, estimate
from ntsdr_scale.progress import progress_bar
from ntsdr_scale.sources.arrays import Source
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.values import class_labels
from ntsdr_scale.threads import one_blas_thread
from ntsdr_scale.tuning.design import design_model
from ntsdr_scale.tuning.options import Options
from ntsdr_scale.tuning.pilot import has_classes, pilot_size, read_pilot, scan_response
from ntsdr_scale.tuning.plain import plain_dtype, plain_settings

TYPICAL_RESPONSE_FEATURES = 16


def plan_collection(data: Collection, options: Options) -> Plan:
    """Estimate a fit, reading at most the first labels."""
    classes = None
    if data.y is not None and has_classes(data, options.response):
        rows = range(min(len(data), 2**16))
        classes = np.unique(class_labels(data.y.read(0, len(rows)), rows, data.y.name))
    return estimate(_plain_job(data, options, classes), options, Scheduler())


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
    scan = scan_response(data, has_classes(data, options.response))
    if scan.classes is not None and not more_to_come:
        check_two_classes(scan.classes)
        if (
            options.form == "stretched"
            and isinstance(options.n_components, int)
            and options.n_components > len(scan.classes)
        ):
            check_stretched_size(options.n_components, len(scan.classes), True)
    fit_memory(_plain_job(data, options, scan.classes), options, Scheduler())

    state, n = checkpoint.state, len(data)
    pilot = read_pilot(data, scan, n if options.exact else pilot_size(n, options.sample_shape), state.seed)
    checkpoint.check_data(data, scan, pilot)
    _between_phases(data, options)
    if state.model is None:
        shown = options.verbose and options.tuning is not None and options.solver == "refined"
        with (
            one_blas_thread(not options.exact),
            progress_bar("Searching", None, shown=shown, unit="candidates") as advance,
        ):

            def on_score() -> None:
                advance(1)
                _between_phases(data, options)
                checkpoint.save()

            model = design_model(
                pilot, scan.classes, options, n, state.seed, head=head, scores=state.scores, on_score=on_score
            )
        assert data.y is not None
        state.model, state.scores = replace(model, response_shape=data.y.shape[1:], modes=data.modes), {}
        checkpoint.save()
    del pilot
    _between_phases(data, options)
    model = state.model
    if model.statistics is not None and model.statistics.n_rows == n:
        return model

    def save(statistics: Statistics) -> None:
        state.model = model.with_statistics(statistics)
        checkpoint.save()

    total = _sum(model, data, scan.classes, options, 0, total=model.statistics, save=save if checkpoint.path else None)
    _between_phases(data, options)
    return model.with_statistics(total)


def extend_model(model: Model, data: Collection, options: Options) -> Model:
    """Return the model of its own samples and ``data``, with the same feature map."""
    classes = has_classes(data, model.settings["response"])
    assert data.y is not None
    if math.prod(data.y.shape[1:]) != math.prod(model.response_shape):
        raise ValueError(
            f"Each response has shape {data.y.shape[1:]} here, but {model.response_shape} in the earlier batches. "
            "Give every batch the same columns."
        )
    found, seen = scan_response(data, classes).classes, model.statistics
    if seen is not None and seen.classes is not None and found is not None:
        found = join_classes(seen.classes, found)
    return model.adding(_sum(model, data, found, options, 0 if seen is None else seen.n_rows))


def _sum(
    model: Model, data: Collection, classes: Array | None, options: Options, rows_before: int, **resuming: object
) -> Statistics:
    recipe, scheduler = model.recipe, Scheduler()
    n_responses = len(classes) if classes is not None else recipe.response_map.basis.widths[0]  # type: ignore[union-attr]
    job = Job(data.X, model.map_settings, recipe.feature_map.dtype, n_responses, classes is not None, 0, _columns(data))
    layout = choose_layout(job, scheduler, options.memory_limit)
    summariser = Summariser(recipe, classes, layout.batch_rows, rows_before, data.X.name)
    return sum_collection(data, summariser, layout, scheduler, verbose=options.verbose, **resuming)  # type: ignore[arg-type]


def _plain_job(data: Collection, options: Options, classes: Array | None) -> Job:
    n_responses = TYPICAL_RESPONSE_FEATURES if classes is None else len(classes)
    settings, dtype = plain_settings(options, len(data)), plain_dtype(options, len(data))
    return Job(data.X, settings, dtype, n_responses, classes is not None, 0, _columns(data))


def _between_phases(data: Collection, options: Options) -> None:
    if options.memory_limit or not data.X.in_memory:  # many small fits in memory are faster without it
        release_freed_memory()


def _columns(data: Collection) -> tuple[Source, ...]:
    return tuple(each for each in (data.y, data.weights) if each is not None)


def _check_enough(data: Collection, options: Options, more_to_come: bool) -> None:
    if len(data) < 2:
        raise ValueError(f"{data.X.name} has only 1 sample, too few to set a feature map. Give at least two.")
    if options.exact and options.solver == "paper":
        if data.weights is not None:
            raise ValueError("The paper's exact mode takes no sample_weight. Repeat the rows, or use exact=False.")
        if more_to_come:
            raise ValueError("The paper's exact mode needs all samples at once. Use fit, or exact=False.")
