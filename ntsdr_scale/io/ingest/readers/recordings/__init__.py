"""EEG and MEG recordings, through MNE."""

from ntsdr_scale.io.ingest.readers.recordings.reading import read

__all__ = ["read"]
