"""EEG and MEG recordings. MNE is imported only when one is read."""

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.ingestion.readers.part import Part, ReadOptions

INTERVALS = "annotated intervals"  # the ``label_source`` of consecutive epochs
WITHOUT_INTERVALS = "in recordings without intervals"  # why such epochs are left out


def read(path: str, options: ReadOptions) -> Part:
    """Read one recording as epochs of channels x times."""
    require("mne", "files")
    from ntsdr_scale.ingestion.readers.recordings.epoching import read_epochs

    return read_epochs(path, options)
