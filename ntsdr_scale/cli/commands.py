"""The commands. Each reads its flags, calls one public function and shows the result."""

from typing import Annotated, Any

import typer
from typer import Argument, Option

from ntsdr_scale import __version__
from ntsdr_scale.cli.cluster import connected
from ntsdr_scale.cli.flags import ESTIMATOR_FLAGS, Flag, given, storage_options, values, with_flags
from ntsdr_scale.cli.ingest_flags import INGEST_FLAGS

FORMS = {"stretched": "StretchedNTSDR", "tucker": "TuckerNTSDR", "cp": "CPNTSDR"}
COUNTS = Flag(("--n-landmarks",), "N,N,...", "Landmark counts to try; 32,64,128,256 by default.", str, values)

# Without a markup mode, help is plain text: quick to print, and safe for brackets.
app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

Store = Annotated[str, Argument(metavar="STORE", help="A sample store or a zarr array: a path or a URL.")]
Model = Annotated[str, Argument(metavar="MODEL", help="A model saved by `ntsdr fit`.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the output, if it exists.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON, and nothing else on standard output.")]
Verbose = Annotated[bool, Option("--verbose/--quiet", help="Show progress on standard error, or do not.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A dask scheduler to work on, as in tcp://HOST:8786.")]
Memory = Annotated[str | None, Option(metavar="SIZE", help=ESTIMATOR_FLAGS["memory_limit"].help)]
Storage = Annotated[
    list[str] | None, Option("--storage-option", metavar="KEY=VALUE", help="For fsspec, with a URL. May be repeated.")
]
Form = Annotated[
    str | None,
    Option(metavar="stretched|tucker|cp", help="By default stretched, or tucker if --components has a size a mode."),
]
Seed = Annotated[
    int, Option("--seed", "--random-state", metavar="N", min=0, max=2**32 - 1, help="One seed gives one result.")
]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"ntsdr {__version__}")
        raise typer.Exit


@app.callback()
def root(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Supervised nonlinear dimension reduction of images, recordings and other matrices and tensors.

    \b
    Example:
      ntsdr ingest photos/ photos.zarr --labels labels.csv
      ntsdr fit photos.zarr model.zarr
      ntsdr predict model.zarr new.zarr predictions.csv
    """


@app.command()
def demo(
    folder: Annotated[str, Argument(metavar="[FOLDER]", help="Where to write.")] = "ntsdr-demo",
    overwrite: Overwrite = False,
    as_json: Json = False,
    verbose: Verbose = True,
) -> None:
    """Fit, score and draw scikit-learn's digits.

    It needs no data and no extra. An earlier demo in the folder is replaced.

    \b
    Example:
      ntsdr demo
    """
    from ntsdr_scale.cli.showing import demo_lines, show
    from ntsdr_scale.workflows.demo import run_demo

    show(run_demo(folder, overwrite=overwrite, verbose=verbose), demo_lines, as_json)


@app.command()
@with_flags(INGEST_FLAGS)
def ingest(
    source: Annotated[str, Argument(metavar="SOURCE", help="A file, or a folder of files.")],
    store: Annotated[str, Argument(metavar="STORE", help="The sample store to write, such as photos.zarr.")],
    overwrite: Overwrite = False,
    as_json: Json = False,
    verbose: Verbose = True,
    **flags: Any,
) -> None:
    """Turn files and their labels into a sample store.

    It reads images (PNG, JPEG, TIFF, BMP, WebP), arrays (.npy, .npz, IDX, HDF5, MATLAB, NIfTI) and recordings (MNE
    epochs, EDF, BDF, FIF, BrainVision). Labels come from a table, from sub-folders, or from the files themselves.

    \b
    Examples:
      ntsdr ingest photos/ photos.zarr --labels labels.csv --resize 64x64 --gray
      ntsdr ingest epochs/ eeg.zarr --label-column diagnosis
    """
    from ntsdr_scale.cli.showing import show
    from ntsdr_scale.io.ingest import ingest

    summary = ingest(source, store, overwrite=overwrite, verbose=verbose, **given(INGEST_FLAGS, flags))
    show(summary.to_dict(), lambda _: [str(summary)], as_json)


@app.command()
def info(
    path: Annotated[str, Argument(metavar="STORE_OR_MODEL", help="A path or a URL.")],
    storage: Storage = None,
    as_json: Json = False,
) -> None:
    """Describe a store, a model or a checkpoint.

    \b
    Example:
      ntsdr info photos.zarr
    """
    from ntsdr_scale.cli.showing import info_lines, show
    from ntsdr_scale.workflows.description import describe_store

    show(describe_store(path, storage_options(storage)), info_lines, as_json)


@app.command()
@with_flags(ESTIMATOR_FLAGS)
def fit(
    store: Store,
    model: Annotated[str, Argument(metavar="MODEL", help="The model to write, such as model.zarr.")],
    overwrite: Overwrite = False,
    as_json: Json = False,
    verbose: Verbose = True,
    score: Annotated[bool, Option("--score/--no-score", help="Score a second fit on held-out samples.")] = True,
    score_folds: Annotated[int, Option(metavar="N", min=1, max=5, help="Fifths to hold out, one after another.")] = 1,
    checkpoint: Annotated[str | None, Option(metavar="DIR", help="Keep the state here, to go on after a kill.")] = None,
    scheduler: Scheduler = None,
    storage: Storage = None,
    seed: Seed = 0,
    form: Form = None,
    **flags: Any,
) -> None:
    """Fit a classifier or a regressor, and save it.

    The model learns from every sample, and both transforms and predicts. The held-out score is that of a second fit
    on a bounded part of the store, which keeps groups whole. Settings that you leave out are chosen for you.

    \b
    Examples:
      ntsdr fit photos.zarr model.zarr
      ntsdr fit eeg.zarr model.zarr --form tucker --components 4x4 --memory-limit 2GB
    """
    from ntsdr_scale.cli.showing import fit_lines, show
    from ntsdr_scale.workflows.training import fit_store

    reducer = _reducer(form, flags, seed, storage, verbose)
    with connected(scheduler):
        folds = score_folds if score else 0
        result = fit_store(reducer, store, model, score_folds=folds, checkpoint=checkpoint, overwrite=overwrite)
    show(result, fit_lines, as_json)


@app.command()
def transform(
    model: Model,
    store: Store,
    out: Annotated[str, Argument(metavar="OUT", help="Ends in .zarr, .npy or .csv.")],
    overwrite: Overwrite = False,
    as_json: Json = False,
    verbose: Verbose = True,
    scheduler: Scheduler = None,
    memory_limit: Memory = None,
    storage: Storage = None,
) -> None:
    """Write the predictors of every sample.

    \b
    Example:
      ntsdr transform model.zarr photos.zarr predictors.csv
    """
    from ntsdr_scale.workflows.export import write_predictors

    options = {"overwrite": overwrite, "memory_limit": memory_limit, "verbose": verbose}
    _write(write_predictors, (model, store, out), scheduler, storage, as_json, **options)


@app.command()
def predict(
    model: Model,
    store: Store,
    out: Annotated[str, Argument(metavar="OUT.csv", help="The table to write.")],
    overwrite: Overwrite = False,
    as_json: Json = False,
    verbose: Verbose = True,
    scheduler: Scheduler = None,
    memory_limit: Memory = None,
    storage: Storage = None,
) -> None:
    """Write a prediction for every sample.

    The columns are id, prediction, and then one probability a class.

    \b
    Example:
      ntsdr predict model.zarr new.zarr predictions.csv
    """
    from ntsdr_scale.workflows.export import write_predictions

    options = {"overwrite": overwrite, "memory_limit": memory_limit, "verbose": verbose}
    _write(write_predictions, (model, store, out), scheduler, storage, as_json, **options)


@app.command()
@with_flags(ESTIMATOR_FLAGS, but=("n_landmarks", "exact"))
def compare(
    store: Store,
    counts: Annotated[str | None, Option(*COUNTS.names, metavar=COUNTS.metavar, help=COUNTS.help)] = None,
    n_seeds: Annotated[int, Option(metavar="N", min=1, help="Draws of the landmarks for each count.")] = 3,
    max_samples: Annotated[
        int | None, Option(metavar="N", help="Most samples to fit on; by default what exact mode can afford.")
    ] = None,
    test_size: Annotated[float, Option(metavar="X", help="The share, or the number, of samples to hold out.")] = 0.25,
    plot: Annotated[str | None, Option(metavar="FILE", help="Also draw the table: .png, .svg or .pdf.")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    verbose: Verbose = True,
    storage: Storage = None,
    seed: Seed = 0,
    form: Form = None,
    **flags: Any,
) -> None:
    """Measure how close landmarks come to exact mode.

    \b
    Example:
      ntsdr compare photos.zarr --n-landmarks 16,64,256 --plot agreement.png
    """
    from ntsdr_scale.cli.showing import comparison_lines, show
    from ntsdr_scale.workflows.training import compare_store

    options: dict[str, Any] = {"n_seeds": n_seeds, "random_state": seed, "verbose": verbose}
    options["max_samples"] = "auto" if max_samples is None else max_samples
    options["test_size"] = int(test_size) if test_size.is_integer() else test_size
    if counts is not None:
        found = COUNTS.value(counts)
        options["n_landmarks"] = list(found) if isinstance(found, tuple) else [found]
    reducer = _reducer(form, flags, seed, storage, verbose)
    show(compare_store(reducer, store, plot=plot, overwrite=overwrite, **options), comparison_lines, as_json)


@app.command()
def report(
    model: Model,
    store: Store,
    out: Annotated[str, Argument(metavar="OUT.html", help="The page to write.")],
    comparison: Annotated[
        bool, Option("--compare/--no-compare", help="Set landmarks against exact mode, in some small fits.")
    ] = True,
    overwrite: Overwrite = False,
    as_json: Json = False,
    verbose: Verbose = True,
    scheduler: Scheduler = None,
    memory_limit: Memory = None,
    storage: Storage = None,
) -> None:
    """Write one HTML page of scores, plots and settings.

    For fair scores, give a store that the model was not fitted on.

    \b
    Example:
      ntsdr report model.zarr test.zarr report.html
    """
    from ntsdr_scale.workflows.reporting import write_report

    options = {"overwrite": overwrite, "memory_limit": memory_limit, "verbose": verbose}
    _write(write_report, (model, store, out), scheduler, storage, as_json, comparison=comparison, **options)


def _write(
    function: Any, paths: tuple[str, str, str], scheduler: str | None, storage: Any, as_json: bool, **options: Any
) -> None:
    from ntsdr_scale.cli.showing import show, written_lines

    with connected(scheduler):
        result = function(*paths, storage_options=storage_options(storage), **options)
    show(result, written_lines, as_json)


def _reducer(form: str | None, flags: dict[str, Any], seed: int, storage: list[str] | None, verbose: bool) -> Any:
    from ntsdr_scale.estimators import reducers

    params = given(ESTIMATOR_FLAGS, flags)
    sizes = isinstance(params.get("n_components"), tuple)
    if form is None and not {"n_components", "solver"} & set(params):
        params.setdefault("decomposition", "auto")
    form = (form or ("tucker" if sizes else "stretched")).lower()
    if form not in FORMS:
        raise ValueError(f"--form {form} is not known. Choose one of: {', '.join(FORMS)}.")
    if sizes and form != "tucker":
        raise ValueError(f"--form {form} takes one number as --components. Give one, or use --form tucker.")
    build = getattr(reducers, FORMS[form])
    return build(**params, random_state=seed, storage_options=storage_options(storage), verbose=verbose)
