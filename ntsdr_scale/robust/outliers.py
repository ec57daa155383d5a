"""What a model knows of an ordinary training sample, and so which samples are artefacts."""

from dataclasses import dataclass

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.robust.duplicates import response_marks, sketch_samples

USUAL_SHARE = 0.9  # of the samples are no stronger than the usual strength
ARTEFACT = 8.0  # an artefact is at least so many times stronger than that
GAP = 3.0  # and stands so far clear of the rest: a heavy tail is no artefact
MIN_WITNESSES, SIGNAL_ERRORS = 3, 3.0
MIN_SAMPLES = 10
FARTHEST = 1e100  # squares of signatures stay finite


@dataclass(frozen=True, eq=False)
class OutlierFilter:
    """A sample's strength is the distance of its signature from ``centre``, in units of ``usual``."""

    centre: Array
    usual: float
    limit: float  # the greatest strength that is no artefact
    classes: Array | None  # that the pilot held; nothing is known of another's strength

    def signatures(self, samples: Array) -> Array:
        return self.placed(sketch_samples(samples))

    def placed(self, signatures: Array) -> Array:
        return _placed(signatures, self.centre, self.usual)

    def trust(self, signatures: Array, y: Array) -> Array:
        """Return the factor on each row's weight: 1, or for an artefact what makes it add no more than other rows."""
        squares = np.einsum("ij,ij->i", signatures, signatures)
        artefacts = squares > self.limit**2
        if self.classes is not None and artefacts.any():
            artefacts &= np.isin(y, self.classes)
        return 1 / np.where(artefacts, squares, 1)


def fit_outlier_filter(signatures: Array, y: Array) -> OutlierFilter:
    """Fit it on the pilot's ``sketch_samples``. Strength may be the signal, so what is usual for any class is usual."""
    rows = np.unique(signatures.sum(axis=1), return_index=True)[1]  # many blank samples do not make the others strong
    signatures, y, centre = signatures[rows], y[rows], np.median(signatures[rows], axis=0)
    unit = float(np.median(np.abs(signatures - centre).max(axis=1))) or float(np.abs(centre).max()) or 1.0
    strengths = np.linalg.norm(_placed(signatures, centre, unit), axis=1)
    classes = np.unique(y) if y.ndim == 1 else None
    if len(rows) < MIN_SAMPLES:
        return OutlierFilter(centre, unit, np.inf, classes)
    ladder = np.sort(strengths)
    usual = ladder[int(USUAL_SHARE * (len(rows) - 1))]
    for label in () if classes is None else classes:
        own = np.sort(strengths[y == label])
        usual = max(usual, own[(len(own) - 1) // 2])
    marks = response_marks(y)
    while _is_signal(marks[strong := strengths > (limit := _limit(ladder, usual))]):
        usual = np.median(strengths[strong])
    return OutlierFilter(centre, float(unit * usual), float(limit / usual), classes)


def _limit(ladder: Array, usual: float) -> float:
    limit = ARTEFACT * usual
    for strength in ladder[ladder > usual]:
        if strength <= limit:
            limit = max(limit, GAP * strength)
    return limit


def _is_signal(marks: Array) -> bool:
    """Say whether the strong samples with these ``response_marks`` differ in their response from the rest."""
    return len(marks) >= MIN_WITNESSES and bool(np.sum(marks.sum(axis=0) ** 2) > SIGNAL_ERRORS**2 * len(marks))


def _placed(signatures: Array, centre: Array, unit: float) -> Array:
    with np.errstate(over="ignore"):
        return np.clip((signatures - centre) / unit, -FARTHEST, FARTHEST)
