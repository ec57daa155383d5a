"""EEG and MEG recordings, through MNE."""

from ntsdr_scale._runtime.imports import require

require("mne", "files")

from ntsdr_scale.ingestion.readers.recordings.epoching import read  # noqa: E402

__all__ = ["read"]
