"""The commands that make a store, or describe one."""

from typing import Annotated

from typer import Argument

from ntsdr_scale._runtime.allocator import importing
from ntsdr_scale.cli.commands.options import Json, Overwrite, Storage, Verbose
from ntsdr_scale.cli.flags import given, storage_options, with_flags
from ntsdr_scale.cli.ingest_flags import INGEST_FLAGS


@with_flags(INGEST_FLAGS)
def ingest(
    source: Annotated[str, Argument(metavar="SOURCE", help="A file, a folder of files, or a zip or tar archive.")],
    store: Annotated[str, Argument(metavar="STORE", help="The sample store to write, such as photos.zarr.")],
    overwrite: Overwrite = False,
    as_json: Json = False,
    verbose: Verbose = True,
    **flags: object,
) -> None:
    """Turn files and their labels into a sample store.

    It reads pictures (PNG, JPEG, TIFF, BMP, WebP, DICOM, OME-Zarr), arrays (.npy, .npz, IDX, HDF5, MATLAB, NIfTI,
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
        from ntsdr_scale.cli.showing import show
        from ntsdr_scale.ingestion import ingest

    summary = ingest(source, store, overwrite=overwrite, verbose=verbose, **given(INGEST_FLAGS, flags))
    show(summary.to_dict(), lambda _: [str(summary)], as_json)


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
    with importing():
        from ntsdr_scale.cli.describing import info_lines
        from ntsdr_scale.cli.showing import show
        from ntsdr_scale.workflows.description import describe_store

    show(describe_store(path, storage_options(storage)), info_lines, as_json)
