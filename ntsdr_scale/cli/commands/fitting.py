"""The commands that fit models."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ntsdr_scale._runtime.allocator import importing
from ntsdr_scale.cli.cluster import connected
from ntsdr_scale.cli.commands.options import Form, Json, Overwrite, Scheduler, Seed, Storage, Store, Verbose
from ntsdr_scale.cli.flags import ESTIMATOR_FLAGS, Flag, given, storage_options, values, with_flags

if TYPE_CHECKING:
    from ntsdr_scale.estimators.reducers import Reducer

FORMS = {"stretched": "StretchedNTSDR", "tucker": "TuckerNTSDR", "cp": "CPNTSDR"}
COUNTS = Flag(("--n-landmarks",), "N,N,...", "Landmark counts to try; 32,64,128,256 by default.", str, values)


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
    with importing():
        from ntsdr_scale.cli.describing import demo_lines
        from ntsdr_scale.cli.showing import show
        from ntsdr_scale.workflows.demo import run_demo

    show(run_demo(folder, overwrite=overwrite, verbose=verbose), demo_lines, as_json)


@with_flags(ESTIMATOR_FLAGS)
def fit(
    store: Store,
    model: Annotated[str, Argument(metavar="MODEL", help="The model to write, such as model.zarr.")],
    overwrite: Overwrite = False,
    as_json: Json = False,
    verbose: Verbose = True,
    score: Annotated[bool, Option("--score/--no-score", help="Score further fits on held-out samples.")] = True,
    score_folds: Annotated[
        int | None, Option(metavar="N", min=1, max=5, help="Fifths to hold out; by default enough for a steady score.")
    ] = None,
    checkpoint: Annotated[str | None, Option(metavar="DIR", help="Keep the state here, to go on after a kill.")] = None,
    scheduler: Scheduler = None,
    storage: Storage = None,
    seed: Seed = 0,
    form: Form = None,
    **flags: object,
) -> None:
    """Fit a classifier or a regressor, and save it.

    The model learns from every sample, and both transforms and predicts. The held-out score is that of further fits
    on a bounded part of the store, which keep groups whole. The decomposition and the settings that you leave out are
    chosen for you.

    \b
    Examples:
      ntsdr fit photos.zarr model.zarr
      ntsdr fit eeg.zarr model.zarr --form tucker --components 4x4 --memory-limit 2GB
    """
    with importing():
        from ntsdr_scale.cli.describing import fit_lines
        from ntsdr_scale.cli.showing import show
        from ntsdr_scale.workflows.training import fit_store

    reducer = _reducer(form, flags, seed, storage, verbose)
    with connected(scheduler):
        folds = score_folds if score else 0
        result = fit_store(reducer, store, model, score_folds=folds, checkpoint=checkpoint, overwrite=overwrite)
    show(result, fit_lines, as_json)


@with_flags(ESTIMATOR_FLAGS)
def evaluate(
    store: Store,
    folds: Annotated[int, Option(metavar="N", min=2, help="Parts to hold out, one after another.")] = 5,
    permutations: Annotated[int, Option(metavar="N", min=0, help="Shuffles of the labels; 0 for no p-values.")] = 200,
    groups: Annotated[bool, Option("--groups/--no-groups", help="Hold out whole groups, or single samples.")] = True,
    predictions: Annotated[
        str | None, Option(metavar="FILE.csv", help="Also write every sample's out-of-fold prediction.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    verbose: Verbose = True,
    scheduler: Scheduler = None,
    storage: Storage = None,
    seed: Seed = 0,
    form: Form = None,
    **flags: object,
) -> None:
    """Cross-validate, with intervals and p-values.

    Each score comes with its chance level, a 95% interval and a permutation p-value. Every fold runs its own search,
    and whole groups are held out. It takes the settings of `ntsdr fit`, and saves no model.

    \b
    Examples:
      ntsdr evaluate eeg.zarr
      ntsdr evaluate photos.zarr --folds 10 --permutations 0 --predictions out-of-fold.csv
    """
    with importing():
        from ntsdr_scale.cli.describing import evaluation_lines
        from ntsdr_scale.cli.showing import show
        from ntsdr_scale.workflows.training import evaluate_store

    reducer = _reducer(form, flags, seed, storage, verbose)
    with connected(scheduler):
        result = evaluate_store(
            reducer,
            store,
            folds=folds,
            permutations=permutations,
            groups=groups,
            predictions=predictions,
            overwrite=overwrite,
        )
    show(result, evaluation_lines, as_json)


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
    **flags: object,
) -> None:
    """Measure how close landmarks come to exact mode.

    \b
    Example:
      ntsdr compare photos.zarr --n-landmarks 16,64,256 --plot agreement.png
    """
    with importing():
        from ntsdr_scale.cli.describing import comparison_lines
        from ntsdr_scale.cli.showing import show
        from ntsdr_scale.workflows.training import compare_store

    options: dict[str, Any] = {"n_seeds": n_seeds, "random_state": seed, "verbose": verbose}
    options["max_samples"] = "auto" if max_samples is None else max_samples
    options["test_size"] = int(test_size) if test_size.is_integer() else test_size
    if counts is not None:
        found = COUNTS.value(counts)
        options["n_landmarks"] = list(found) if isinstance(found, tuple) else [found]
    reducer = _reducer(form, flags, seed, storage, verbose, choosing=False)
    show(compare_store(reducer, store, plot=plot, overwrite=overwrite, **options), comparison_lines, as_json)


def _reducer(
    form: str | None,
    flags: dict[str, object],
    seed: int,
    storage: list[str] | None,
    verbose: bool,
    choosing: bool = True,
) -> "Reducer":
    """With ``choosing`` the decomposition is "auto", unless a form, components or a solver point to the SVD."""
    with importing():
        from ntsdr_scale.estimators import reducers

    params = given(ESTIMATOR_FLAGS, flags)
    sizes = isinstance(params.get("n_components"), tuple)
    if choosing and form is None and not {"n_components", "solver"} & set(params):
        params.setdefault("decomposition", "auto")
    form = (form or ("tucker" if sizes else "stretched")).lower()
    if form not in FORMS:
        raise ValueError(f"--form {form} is not known. Choose one of: {', '.join(FORMS)}.")
    if sizes and form != "tucker":
        raise ValueError(f"--form {form} takes one number as --components. Give one, or use --form tucker.")
    build = getattr(reducers, FORMS[form])
    return build(**params, random_state=seed, storage_options=storage_options(storage), verbose=verbose)
