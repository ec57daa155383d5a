"""The commands. Each parses its flags, calls one public function and prints the result."""

import inspect
import logging
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer
from typer import Argument, Option

from ntsdr_scale import __version__
from ntsdr_scale._runtime.allocator import importing
from ntsdr_scale.cli.flags import (
    HEAD_PARAMS,
    CovariatesOption,
    Flag,
    FormOption,
    GroupsOption,
    JsonOption,
    ModelArgument,
    OverwriteOption,
    PlotOption,
    SamplesArgument,
    SchedulerOption,
    SeedOption,
    StorageOption,
    StoreArgument,
    VerboseOption,
    estimator_flags,
    ingest_flags,
    make_reducer,
    memory_flag,
    parse_list,
    parse_storage_options,
    pop_head_params,
    with_flags,
)
from ntsdr_scale.exceptions import NTSDRWarning

LANDMARK_COUNTS = Flag(("--n-landmarks",), "N,N,...", "Counts to try.  [default: 32,64,128,256]", str, parse_list)
CAPACITIES = Flag(("--capacities",), "X,X,...", "The values of --capacity to compare.", str, parse_list)


def demo(
    folder: Annotated[str, Argument(metavar="[FOLDER]", help="Where to write.")] = "ntsdr-demo",
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
    verbose: VerboseOption = True,
) -> None:
    """Fit, score and plot scikit-learn's digits.

    It needs no data and no extra. An earlier demo in the folder is replaced.

    \b
    Example:
      ntsdr demo
    """
    with importing():
        from ntsdr_scale.cli.output import demo_lines, show
        from ntsdr_scale.workflows.demo import run_demo

    show(run_demo(folder, overwrite=overwrite, verbose=verbose), demo_lines, as_json)


def ingest(
    source: Annotated[str, Argument(metavar="SOURCE", help="A file, a folder of files, or a zip or tar archive.")],
    store: Annotated[str, Argument(metavar="STORE", help="The sample store to write, such as photos.zarr.")],
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
    verbose: VerboseOption = True,
    scheduler: SchedulerOption = None,
    storage: StorageOption = None,
    **params: Any,
) -> None:
    """Turn files and their labels into a sample store.

    It reads images (PNG, JPEG, TIFF, BMP, WebP, DICOM, OME-Zarr), arrays (.npy, .npz, IDX, HDF5, MATLAB, NIfTI,
    netCDF), tables of pixels, and recordings (MNE epochs, EDF, BDF, GDF, FIF, BrainVision, EEGLAB, Neuroscan CNT, BIDS
    folders). Zip and tar archives need no unpacking. Labels come from a table, from sub-folders, from file names, or
    from the files themselves.

    \b
    Examples:
      ntsdr ingest photos/ photos.zarr --labels labels.csv --resize 64x64 --gray
      ntsdr ingest photos.tar.gz train.zarr --split train
      ntsdr ingest epochs/ eeg.zarr --label-column diagnosis
    """
    with importing():
        from ntsdr_scale.cli.output import show
        from ntsdr_scale.ingestion import ingest

    params["storage_options"] = parse_storage_options(storage)
    with _connected(scheduler):
        summary = ingest(source, store, overwrite=overwrite, verbose=verbose, **params)
    show(summary.to_dict(), lambda _: [str(summary)], as_json)


def info(
    path: Annotated[str, Argument(metavar="STORE_OR_MODEL", help="A path or a URL.")],
    storage: StorageOption = None,
    as_json: JsonOption = False,
) -> None:
    """Describe a store, a model or a checkpoint.

    \b
    Example:
      ntsdr info photos.zarr
    """
    with importing():
        from ntsdr_scale.cli.output import info_lines, show
        from ntsdr_scale.workflows.description import describe_store

    show(describe_store(path, parse_storage_options(storage)), info_lines, as_json)


def fit(
    store: StoreArgument,
    model: Annotated[str, Argument(metavar="MODEL", help="The model to write, such as model.zarr.")],
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
    verbose: VerboseOption = True,
    score: Annotated[bool, Option("--score/--no-score", help="Compute a held-out score, or skip it.")] = True,
    score_folds: Annotated[
        int | None,
        Option(metavar="N", min=1, max=5, help="Number of cross-validation folds (of five) for the held-out score."),
    ] = None,
    checkpoint: Annotated[
        str | None, Option(metavar="DIR", help="Save the state here, so that an interrupted fit can resume.")
    ] = None,
    covariates: CovariatesOption = None,
    scheduler: SchedulerOption = None,
    storage: StorageOption = None,
    seed: SeedOption = 0,
    form: FormOption = None,
    **params: Any,
) -> None:
    """Fit a classifier or a regressor, and save it.

    The model is fitted on every sample, and both transforms and predicts. The held-out score comes from a
    cross-validation on a bounded part of the store, which keeps groups whole. The decomposition and the settings that
    you leave out are chosen for you.

    \b
    Examples:
      ntsdr fit photos.zarr model.zarr
      ntsdr fit eeg.zarr model.zarr --form tucker --components 4x4 --memory-limit 2GB
    """
    with importing():
        from ntsdr_scale.cli.output import fit_lines, show
        from ntsdr_scale.workflows.training import fit_store

    options: dict[str, Any] = pop_head_params(params)
    options |= {"covariates": covariates, "checkpoint": checkpoint, "overwrite": overwrite}
    reducer = make_reducer(form, params, seed, storage, verbose)
    with _connected(scheduler):
        result = fit_store(reducer, store, model, score_folds=score_folds if score else 0, **options)
    show(result, fit_lines, as_json)


def evaluate(
    store: StoreArgument,
    folds: Annotated[
        str, Option(metavar="N|COLUMN", help="Number of folds, or the store's column that holds each sample's fold.")
    ] = "5",
    permutations: Annotated[
        int, Option(metavar="N", min=0, help="Number of label permutations; 0 for no p-values.")
    ] = 200,
    groups: GroupsOption = True,
    within_groups: Annotated[
        bool, Option("--within-groups", help="Cross-validate within each group, such as a subject, by itself.")
    ] = False,
    prevent_leaks: Annotated[
        bool, Option("--prevent-leaks/--no-prevent-leaks", help="Keep copies and overlapping epochs in one fold.")
    ] = True,
    predictions: Annotated[
        str | None, Option(metavar="FILE.csv", help="Also write every sample's out-of-fold prediction.")
    ] = None,
    covariates: CovariatesOption = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
    verbose: VerboseOption = True,
    scheduler: SchedulerOption = None,
    storage: StorageOption = None,
    seed: SeedOption = 0,
    form: FormOption = None,
    **params: Any,
) -> None:
    """Cross-validate, with intervals and p-values.

    Each score comes with its chance level, a 95% interval and a permutation p-value. Every fold runs its own search,
    and whole groups are held out. It takes the settings of `ntsdr fit`, and saves no model.

    \b
    Examples:
      ntsdr evaluate eeg.zarr
      ntsdr evaluate photos.zarr --folds 10 --permutations 0 --predictions out-of-fold.csv
      ntsdr evaluate eeg.zarr --within-groups --folds session
    """
    with importing():
        from ntsdr_scale.cli.output import evaluation_lines, show
        from ntsdr_scale.workflows.training import evaluate_store

    options: dict[str, Any] = pop_head_params(params)
    options |= {"covariates": covariates, "predictions": predictions, "overwrite": overwrite}
    options |= {"groups": groups, "within_groups": within_groups, "prevent_leaks": prevent_leaks}
    options["folds"] = int(folds) if re.fullmatch(r"[-+]?\d+", folds) else folds
    reducer = make_reducer(form, params, seed, storage, verbose)
    with _connected(scheduler):
        result = evaluate_store(reducer, store, permutations=permutations, **options)
    show(result, evaluation_lines, as_json)


def score(
    model: ModelArgument,
    samples: SamplesArgument,
    groups: Annotated[
        bool, Option("--groups/--no-groups", help="Take groups, or single samples, as the units of the intervals.")
    ] = True,
    as_json: JsonOption = False,
    verbose: VerboseOption = True,
    scheduler: SchedulerOption = None,
    storage: StorageOption = None,
    **params: Any,
) -> None:
    """Score a saved model on labeled test samples.

    Each score comes with its chance level and a 95% interval, overall, by class and by group. Copies of training
    samples are counted. A folder needs one sub-folder per class.

    \b
    Examples:
      ntsdr score model.zarr test.zarr
      ntsdr score model.zarr test-photos/
    """
    with importing():
        from ntsdr_scale.cli.output import scoring_lines, show
        from ntsdr_scale.workflows.training import score_store

    params |= {"groups": groups, "verbose": verbose, "storage_options": parse_storage_options(storage)}
    with _connected(scheduler):
        result = score_store(model, samples, **params)
    show(result, scoring_lines, as_json)


def transform(
    model: ModelArgument,
    samples: SamplesArgument,
    out: Annotated[str, Argument(metavar="OUT", help="The file to write: .zarr, .npy or .csv.")],
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
    verbose: VerboseOption = True,
    scheduler: SchedulerOption = None,
    storage: StorageOption = None,
    **params: Any,
) -> None:
    """Write the predictors of every sample.

    \b
    Example:
      ntsdr transform model.zarr photos.zarr predictors.csv
    """
    with importing():
        from ntsdr_scale.cli.output import show, written_lines
        from ntsdr_scale.workflows.export import write_predictors

    params |= {"overwrite": overwrite, "verbose": verbose, "storage_options": parse_storage_options(storage)}
    with _connected(scheduler):
        result = write_predictors(model, samples, out, **params)
    show(result, written_lines, as_json)


def predict(
    model: ModelArgument,
    samples: SamplesArgument,
    out: Annotated[str, Argument(metavar="OUT.csv", help="The table to write.")],
    truth: Annotated[bool, Option("--truth", help="Add the true response, where the samples have labels.")] = False,
    by_group: Annotated[bool, Option("--by-group", help="Write one prediction per group, such as a patient.")] = False,
    novelty: Annotated[
        bool | None,
        Option(
            "--novelty/--no-novelty",
            show_default=False,
            help="Add how unusual each sample is, from 0 to 1; or do not even count the unusual ones.",
        ),
    ] = None,
    top: Annotated[
        int | None, Option(metavar="K", min=1, help="List the K likeliest classes in place of all probabilities.")
    ] = None,
    onsets: Annotated[bool, Option("--onsets", help="Add each epoch's recording, and its onset in seconds.")] = False,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
    verbose: VerboseOption = True,
    scheduler: SchedulerOption = None,
    storage: StorageOption = None,
    **params: Any,
) -> None:
    """Write a prediction for every sample.

    The columns are id, prediction, and then one probability per class.

    \b
    Examples:
      ntsdr predict model.zarr new-photos/ predictions.csv
      ntsdr predict model.zarr test.zarr predictions.csv --truth --top 3 --novelty
      ntsdr predict model.zarr slides.zarr patients.csv --by-group
    """
    with importing():
        from ntsdr_scale.cli.output import show, written_lines
        from ntsdr_scale.workflows.export import write_predictions

    params |= {"overwrite": overwrite, "verbose": verbose, "storage_options": parse_storage_options(storage)}
    params |= {"truth": truth, "by_group": by_group, "novelty": novelty, "top": top, "onsets": onsets}
    with _connected(scheduler):
        result = write_predictions(model, samples, out, **params)
    show(result, written_lines, as_json)


def compare(
    store: StoreArgument,
    counts: Annotated[
        str | None, Option(*LANDMARK_COUNTS.names, metavar=LANDMARK_COUNTS.metavar, help=LANDMARK_COUNTS.help)
    ] = None,
    n_seeds: Annotated[int, Option(metavar="N", min=1, help="Number of landmark draws for each count.")] = 3,
    max_samples: Annotated[
        int | None, Option(metavar="N", help="Maximum number of training samples; by default what exact mode allows.")
    ] = None,
    test_size: Annotated[float, Option(metavar="X", help="The fraction, or the number, of samples held out.")] = 0.25,
    plot: PlotOption = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
    verbose: VerboseOption = True,
    storage: StorageOption = None,
    seed: SeedOption = 0,
    form: FormOption = None,
    **params: Any,
) -> None:
    """Measure how close landmarks come to exact mode.

    \b
    Example:
      ntsdr compare photos.zarr --n-landmarks 16,64,256 --plot agreement.png
    """
    with importing():
        from ntsdr_scale.cli.output import comparison_lines, show
        from ntsdr_scale.workflows.training import compare_store

    options: dict[str, Any] = {"n_seeds": n_seeds, "random_state": seed, "verbose": verbose}
    options["max_samples"] = "auto" if max_samples is None else max_samples
    options["test_size"] = int(test_size) if test_size.is_integer() else test_size
    if counts is not None:
        options["n_landmarks"] = LANDMARK_COUNTS.parse(counts)
    reducer = make_reducer(form, params, seed, storage, verbose, default_decomposition="svd")
    show(compare_store(reducer, store, plot=plot, overwrite=overwrite, **options), comparison_lines, as_json)


def convergence(
    store: StoreArgument,
    capacities: Annotated[str, Option(metavar=CAPACITIES.metavar, help=CAPACITIES.help)] = "0.25,0.5,1,2,4",
    groups: GroupsOption = True,
    covariates: CovariatesOption = None,
    plot: PlotOption = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
    verbose: VerboseOption = True,
    scheduler: SchedulerOption = None,
    storage: StorageOption = None,
    seed: SeedOption = 0,
    form: FormOption = None,
    **params: Any,
) -> None:
    """Measure whether a larger or a smaller model would do better.

    It scores several values of --capacity on a held-out fifth of the store, with the agreement with the largest
    model, the kernel's approximation error, time and memory. It takes the settings of `ntsdr fit`.

    \b
    Example:
      ntsdr convergence photos.zarr --plot convergence.png
    """
    with importing():
        from ntsdr_scale.cli.output import convergence_lines, show
        from ntsdr_scale.workflows.training import convergence_store

    options: dict[str, Any] = {"capacities": CAPACITIES.parse(capacities), "groups": None if groups else False}
    options |= {"covariates": covariates, "random_state": seed, "plot": plot, "overwrite": overwrite}
    reducer = make_reducer(form, params, seed, storage, verbose)
    with _connected(scheduler):
        result = convergence_store(reducer, store, **options)
    show(result, convergence_lines, as_json)


def report(
    model: ModelArgument,
    samples: SamplesArgument,
    out: Annotated[str, Argument(metavar="OUT.html", help="The page to write.")],
    comparison: Annotated[
        bool, Option("--compare/--no-compare", help="Compare landmarks with exact mode, in some small fits.")
    ] = False,
    wrong_labels: Annotated[
        str | None, Option(metavar="FILE.csv", help="Also write the samples whose labels are most likely wrong.")
    ] = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
    verbose: VerboseOption = True,
    scheduler: SchedulerOption = None,
    storage: StorageOption = None,
    **params: Any,
) -> None:
    """Write one HTML page of scores, plots and settings.

    For unbiased scores, give a store that the model was not fitted on.

    \b
    Example:
      ntsdr report model.zarr test.zarr report.html
    """
    with importing():
        from ntsdr_scale.cli.output import show, written_lines
        from ntsdr_scale.workflows.reporting import write_report

    params |= {"overwrite": overwrite, "verbose": verbose, "storage_options": parse_storage_options(storage)}
    with _connected(scheduler):
        result = write_report(model, samples, out, comparison=comparison, wrong_labels=wrong_labels, **params)
    show(result, written_lines, as_json)


def explore(
    model: ModelArgument,
    samples: SamplesArgument,
    out: Annotated[str, Argument(metavar="OUT.html", help="The page to write.")],
    max_dots: Annotated[int, Option(metavar="N", help="Maximum number of samples on the map.")] = 50_000,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
    verbose: VerboseOption = True,
    scheduler: SchedulerOption = None,
    storage: StorageOption = None,
    **params: Any,
) -> None:
    """Write an interactive map of the samples, as one HTML page.

    Zoom, lasso and filter it; see each sample with its evidence and its neighbors; and save the ids of a selection.
    The page works offline.

    \b
    Example:
      ntsdr explore model.zarr photos.zarr map.html
    """
    with importing():
        from ntsdr_scale.cli.output import show, written_lines
        from ntsdr_scale.workflows.reporting import write_explorer

    params |= {"overwrite": overwrite, "verbose": verbose, "storage_options": parse_storage_options(storage)}
    with _connected(scheduler):
        result = write_explorer(model, samples, out, max_dots=max_dots, **params)
    show(result, written_lines, as_json)


def _estimator_flags_except(*names: str) -> Callable[[], dict[str, Flag]]:
    return lambda: {name: flag for name, flag in estimator_flags().items() if name not in names}


# Each command, with the flags that it takes from docstrings.
COMMANDS: dict[str, tuple[Callable[..., None], Callable[[], dict[str, Flag]]]] = {
    "demo": (demo, dict),
    "ingest": (ingest, ingest_flags),
    "info": (info, dict),
    "fit": (fit, estimator_flags),
    "evaluate": (evaluate, estimator_flags),
    "score": (score, memory_flag),
    "transform": (transform, memory_flag),
    "predict": (predict, memory_flag),
    "compare": (compare, _estimator_flags_except("n_landmarks", "exact", *HEAD_PARAMS)),
    "convergence": (convergence, _estimator_flags_except("capacity", *HEAD_PARAMS)),
    "report": (report, memory_flag),
    "explore": (explore, memory_flag),
}


def make_app(only: str = "") -> typer.Typer:
    """Return the application. If ``only`` names a command, the others are left out, which saves start-up time."""
    # Without a markup mode, help is plain text: quick to print, and safe for brackets.
    app = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_root)
    for name in [only] if only in COMMANDS else COMMANDS:
        command, flags = COMMANDS[name]
        app.command(name)(with_flags(command, flags()))
    return app


def parameter_flags(command: str) -> dict[str, str]:
    """Return how a command spells each Python parameter that a message may name."""
    if command not in COMMANDS:
        return {}
    function, derived = COMMANDS[command]
    flags = {name: flag.names[0].partition("/")[0] for name, flag in derived().items()}
    for name, parameter in inspect.signature(function).parameters.items():
        is_argument = parameter.default is parameter.empty
        flags[name] = name.upper() if is_argument else "--" + name.replace("_", "-")
    renamed = {"seed": ("random_state", "--seed"), "storage": ("storage_options", "--storage-option")}
    renamed["counts"] = "n_landmarks", "--n-landmarks"
    return dict(renamed.get(name, (name, flag)) for name, flag in flags.items())


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"ntsdr {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Supervised nonlinear dimension reduction of images, recordings and other matrices and tensors.

    \b
    Example:
      ntsdr ingest photos/ photos.zarr --labels labels.csv
      ntsdr fit photos.zarr model.zarr
      ntsdr predict model.zarr new-photos/ predictions.csv
    """


@contextmanager
def _connected(address: str | None) -> Iterator[None]:
    """Run the block on the dask scheduler at ``address``, or on local threads for None."""
    if address is None:
        yield
        return
    logging.disable()  # distributed logs tracebacks of what it also raises
    try:
        with _client(address):
            yield
    finally:
        logging.disable(logging.NOTSET)


@contextmanager
def _client(address: str) -> Iterator[None]:
    import dask
    from distributed import Client, KilledWorker
    from distributed.client import FutureCancelledError

    try:
        client = Client(address, timeout=dask.config.get("distributed.comm.timeouts.connect"))
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise OSError(
            f"No dask scheduler answers at --scheduler {address} ({error}). "
            "Check the address, which looks like tcp://HOST:8786, or leave it out to work on this machine."
        ) from None
    with client:
        if not client.nthreads():
            message = f"The scheduler at {address} has no workers yet. The work waits for one."
            warnings.warn(message, NTSDRWarning, stacklevel=1)
        try:
            yield
        except (KilledWorker, FutureCancelledError) as error:
            raise OSError(
                f"The cluster at {address} lost the work ({type(error).__name__}). "
                "Check its logs and its workers' memory, then run again."
            ) from None
