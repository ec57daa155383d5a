"""Values on the scalp, drawn by MNE, for channels that have the names of the 10-05 system."""

from __future__ import annotations

from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.arrays import Array
from ntsdr_scale.report.drawing import SIGNED_COLOURS
from ntsdr_scale.sources.electrodes import match_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from mne import Info

MONTAGES = "colin27_1005", "standard_1005"  # one montage, as newer and older releases of MNE name it
MIN_ELECTRODES = 4


@dataclass(frozen=True, eq=False)
class Scalp:
    info: Info
    channels: list[int]  # those that have a position, in the order of ``info``


def find_scalp(labels: list[str] | None) -> Scalp | None:
    """Return None without MNE, or unless at least half of the channels are known electrodes."""
    if not labels or not find_spec("mne"):
        return None
    mne = require("mne", "files")
    montage = mne.channels.make_standard_montage(
        next(filter(mne.channels.get_builtin_montages().__contains__, MONTAGES))
    )
    # T3 and T7 are one place, and MNE refuses two channels there.
    names = list(
        {tuple(at.round(4)): name for name, at in reversed(montage.get_positions()["ch_pos"].items())}.values()
    )
    found = {
        channel: name for name, channel in zip(names, match_names(names, labels), strict=True) if channel is not None
    }
    if len(found) < max(MIN_ELECTRODES, len(labels) / 2):
        return None
    return Scalp(mne.create_info(list(found.values()), 1.0, "eeg").set_montage(montage, verbose="error"), list(found))


def draw_scalp(ax: Axes, scalp: Scalp, values: Array) -> None:
    shown = values[scalp.channels]
    limit = np.abs(shown).max() or 1
    style = {"cmap": SIGNED_COLOURS, "vlim": (-limit, limit), "contours": 0, "res": 48}
    require("mne.viz", "files").plot_topomap(shown, scalp.info, axes=ax, show=False, **style)
