"""The arguments and options that several commands share."""

from typing import Annotated

from typer import Argument, Option

from ntsdr_scale.cli.flags import ESTIMATOR_FLAGS

Store = Annotated[str, Argument(metavar="STORE", help="A sample store or a zarr array: a path or a URL.")]
Samples = Annotated[
    str,
    Argument(metavar="SAMPLES", help="A store; or a file, a folder or an archive, read as the training files were."),
]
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
