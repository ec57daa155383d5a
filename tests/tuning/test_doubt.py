"""How "auto" decides where no decomposition explains much."""

import numpy as np
import pytest

from ntsdr_scale.features.bands import BandDecomposition
from ntsdr_scale.features.protocol import Request
from ntsdr_scale.parameters import Parameters
from ntsdr_scale.solvers.held_out import HeldOut
from ntsdr_scale.tuning.pilot import Pilot
from ntsdr_scale.tuning.scoring import CandidateScorer, Trial
from ntsdr_scale.tuning.search import _displaces


@pytest.mark.parametrize(
    ("n", "labels", "svd", "bands", "taken"),
    [
        (60, "no groups", (1.0, 1.0), (1.04, 1.04), True),
        (60, "no groups", (0.7, 0.7), (0.69, 0.69), False),
        (4000, "no groups", (0.985, 0.985), (1.0, 1.0), False),
        (800, "within groups", (0.99, 0.99), (1.25, 0.8), True),
        (800, "of groups", (0.95, 0.5), (1.25, 0.1), False),
    ],
)
def test_bands_are_favoured_only_within_the_noise_and_never_for_knowing_the_group(n, labels, svd, bands, taken):
    """Each decomposition has its held-out loss, and its loss with single rows left out."""
    rows, groups = np.arange(n), np.arange(n) * 10 // n
    y = (groups if labels == "of groups" else rows) % 2
    pilot = Pilot(rows, np.zeros((n, 1)), y, None, None if labels == "no groups" else groups, n)
    judge = CandidateScorer(pilot, np.eye(2)[y], None, {}, lambda: None)
    leader, entrant = (Trial("", None, {}, HeldOut(np.full(n, loss), 0, (1, 1), own)) for loss, own in (svd, bands))
    decomposition = BandDecomposition(Request(n, (4, 64), Parameters({}, 2)))
    assert _displaces(decomposition, entrant, leader, judge) == taken


@pytest.mark.parametrize(
    ("labels", "spread", "taken"),
    [("within groups", 0.5, True), ("within groups", 4, False), ("of groups", 0.5, False)],
)
def test_three_groups_that_all_gain_are_enough_only_where_their_rows_agree(labels, spread, taken):
    rows, groups = np.arange(120), np.arange(120) // 40
    y = (groups if labels == "of groups" else rows) % 2
    judge = CandidateScorer(Pilot(rows, np.zeros((120, 1)), y, None, groups, 120), np.eye(2)[y], None, {}, lambda: None)
    gains = np.take([0.25, 0.4, 0.55], groups) + spread * (-1) ** rows
    before, after = (Trial("", None, {}, HeldOut(losses, 0, (1, 1), 1)) for losses in (np.ones(120), 1 - gains))
    assert judge.is_significant(before, after, 2.0) == taken
