"""The classes of this package's warnings, for use with ``warnings.filterwarnings``."""

__all__ = [
    "DataMismatchWarning",
    "DuplicateWarning",
    "EvaluationWarning",
    "FitWarning",
    "NTSDRWarning",
    "OutlierWarning",
    "ReadingWarning",
]


class NTSDRWarning(UserWarning):
    """Base class of every warning that this package gives.

    Examples
    --------
    >>> import warnings
    >>> from ntsdr_scale.exceptions import NTSDRWarning
    >>> with warnings.catch_warnings():
    ...     warnings.filterwarnings("ignore", category=NTSDRWarning)
    """


class OutlierWarning(NTSDRWarning):
    """Some training samples were down-weighted as outliers, or have implausible values."""


class DuplicateWarning(NTSDRWarning):
    """Some samples are exact or near copies of others."""


class DataMismatchWarning(NTSDRWarning):
    """New samples differ from the training samples in range, geometry or preprocessing."""


class ReadingWarning(NTSDRWarning):
    """A file or a label table was read with an assumption, or a part of it was left out."""


class FitWarning(NTSDRWarning):
    """The fit succeeded, but its result may not be what was meant."""


class EvaluationWarning(NTSDRWarning):
    """A score or a p-value is less reliable than it looks."""
