"""The commands. Each reads its flags, calls one public function and shows the result."""

from typing import Annotated

import typer
from typer import Option

from ntsdr_scale import __version__
from ntsdr_scale.cli.commands.applying import predict, report, transform
from ntsdr_scale.cli.commands.fitting import compare, demo, evaluate, fit
from ntsdr_scale.cli.commands.stores import info, ingest

# Without a markup mode, help is plain text: quick to print, and safe for brackets.
app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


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
      ntsdr predict model.zarr new-photos/ predictions.csv
    """


for command in (demo, ingest, info, fit, evaluate, transform, predict, compare, report):
    app.command()(command)
