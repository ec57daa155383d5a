"""The commands that apply a saved model to samples."""

from collections.abc import Callable
from typing import Annotated, Any

from typer import Argument, Option

from ntsdr_scale._runtime.allocator import importing
from ntsdr_scale.cli.cluster import connected
from ntsdr_scale.cli.commands.options import (
    Json,
    Memory,
    Model,
    Overwrite,
    Samples,
    Scheduler,
    Storage,
    Verbose,
)
from ntsdr_scale.cli.flags import storage_options


def transform(
    model: Model,
    samples: Samples,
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
    with importing():
        from ntsdr_scale.workflows.export import write_predictors

    options = {"overwrite": overwrite, "memory_limit": memory_limit, "verbose": verbose}
    _write(write_predictors, (model, samples, out), scheduler, storage, as_json, **options)


def predict(
    model: Model,
    samples: Samples,
    out: Annotated[str, Argument(metavar="OUT.csv", help="The table to write.")],
    truth: Annotated[bool, Option("--truth", help="Add the true response, where the samples have labels.")] = False,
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
    Examples:
      ntsdr predict model.zarr new-photos/ predictions.csv
      ntsdr predict model.zarr test.zarr predictions.csv --truth
    """
    with importing():
        from ntsdr_scale.workflows.export import write_predictions

    options = {"overwrite": overwrite, "memory_limit": memory_limit, "verbose": verbose}
    _write(write_predictions, (model, samples, out), scheduler, storage, as_json, truth=truth, **options)


def report(
    model: Model,
    samples: Samples,
    out: Annotated[str, Argument(metavar="OUT.html", help="The page to write.")],
    comparison: Annotated[
        bool, Option("--compare/--no-compare", help="Set landmarks against exact mode, in some small fits.")
    ] = False,
    wrong_labels: Annotated[
        str | None, Option(metavar="FILE.csv", help="Also write the samples whose label the model doubts most.")
    ] = None,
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
    with importing():
        from ntsdr_scale.report.sections import write_report

    options = {"overwrite": overwrite, "memory_limit": memory_limit, "verbose": verbose}
    extras = {"comparison": comparison, "wrong_labels": wrong_labels}
    _write(write_report, (model, samples, out), scheduler, storage, as_json, **options, **extras)


def _write(
    function: Callable[..., dict[str, Any]],
    paths: tuple[str, str, str],
    scheduler: str | None,
    storage: list[str] | None,
    as_json: bool,
    **options: object,
) -> None:
    from ntsdr_scale.cli.showing import show, written_lines

    with connected(scheduler):
        result = function(*paths, storage_options=storage_options(storage), **options)
    show(result, written_lines, as_json)
