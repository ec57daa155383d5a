"""The formats that are read, by the endings of their names."""

import re
from functools import cache
from importlib import import_module
from types import ModuleType

# Readers are named "family.format". Only files of one family go into one store.
IMAGES = "images"
PILLOW_READER = f"{IMAGES}.images"
DICOM_READER = f"{IMAGES}.dicom"
OME_READER = f"{IMAGES}.ome"
READERS = {
    extension: module
    for module, extensions in {
        PILLOW_READER: ".png .jpg .jpeg .jpe .jfif .bmp .webp .gif .pgm .ppm .pbm .pnm",
        f"{IMAGES}.tiff": ".tif .tiff",
        DICOM_READER: ".dcm .dicom .ima",
        OME_READER: ".zarr",
        "arrays.binary": ".npy .npz .idx .idx.gz",
        "arrays.hdf5": ".h5 .hdf5 .hdf",
        "arrays.netcdf": ".nc .nc4 .cdf",
        "arrays.matlab": ".mat",
        "arrays.nifti": ".nii .nii.gz",
        "recordings": ".fif .fif.gz .edf .bdf .vhdr .set .gdf .cnt",
    }.items()
    for extension in extensions.split()
}
LABEL_READERS = ("arrays.binary", "arrays.hdf5", "arrays.netcdf", "arrays.matlab")
BINARY_ANNOTATION_EXTENSIONS = (".edf", ".bdf", ".fif", ".fif.gz", ".eve", ".npy", ".mat")
TABLE_EXTENSIONS = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".parquet", ".pq")
ARCHIVE_ENDINGS = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz")
KNOWN = f"ingest reads {' '.join(READERS)} and IDX files, tables of pixels, and zip and tar archives"

_IDX_NAME = re.compile(r"[-._](idx\d(-\w+)?|ubyte)(\.gz)?$", re.IGNORECASE)


def extension(name: str) -> str:
    """Return the extension in lower case, with the one before a final .gz."""
    lower = name.lower()
    dot = lower.rfind(".", 0, -3 if lower.endswith(".gz") else None)
    return lower[dot:] if dot > lower.rfind("/") else ""


def reader_of(name: str) -> str:
    """Name the reader of this file, or return "" if its name does not tell."""
    return READERS.get(extension(name)) or ("arrays.binary" if _IDX_NAME.search(name) else "")


@cache
def reader_module(reader: str) -> ModuleType:
    """Import a reader, and so its library, only when a file needs it."""
    name = "array_files" if reader in LABEL_READERS else reader.rpartition(".")[2]
    return import_module(f"ntsdr_scale.ingestion.readers.{name}")


def idx_labels_name(name: str) -> str:
    """Return the name of the labels that go with a file of IDX images. Any other name stays as it is."""
    return re.sub(r"images([-.])idx\d", r"labels\1idx1", name)


def is_archive(name: str) -> bool:
    """Tell by its name whether a file is a zip or tar archive."""
    return name.lower().endswith(ARCHIVE_ENDINGS)
