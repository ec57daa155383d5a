"""EEG and MEG recordings, through MNE."""

from ntsdr_scale.extras import require

require("mne", "files")

from ntsdr_scale.io.ingest.readers.recordings.reading import read  # noqa: E402

__all__ = ["read"]
