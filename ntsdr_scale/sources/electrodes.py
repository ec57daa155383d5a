"""The many spellings of one electrode's name."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence

_AFFIXES = re.compile(r"^eeg[-_:\s]*(?=\w)|[-_:\s]+(ref|le|ar|av|avg|car)$")
_EAR_REFERENCE = re.compile(r"[-:][am][12]$")
_RENAMED = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}  # from the 10-20 system to the 10-10 system


def electrode_key(name: str) -> str:
    """Return what spellings share: "fc5" for "Fc5." and "EEG FC5-REF". A pair such as "Fp1-F7" stays a pair."""
    core = re.sub(r"\s", "", _AFFIXES.sub("", str(name).casefold().strip(". ")))
    return "-".join(_RENAMED.get(piece, piece) for piece in (each.strip(".") for each in core.split("-")))


def match_names(wanted: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """Return the place of each wanted channel among ``names``, or None where none or several fit it equally well.

    The closest spelling wins, and no place is given twice. "C3-A2" fits "C3", but not "C3-A1".
    """
    spellings: list[tuple[Callable[[str], str], Callable[[str], str]]] = [
        (str, str),
        (lambda name: str(name).casefold(),) * 2,
        (electrode_key, electrode_key),
        (electrode_key, _without_ear),
        (_without_ear, electrode_key),
    ]
    places: list[int | None] = [None] * len(wanted)
    for spell_wanted, spell in spellings:
        free = defaultdict(list)
        for at in set(range(len(names))).difference(places):
            free[spell(names[at])].append(at)
        for row, name in enumerate(wanted):
            if places[row] is None and len(fitting := free[spell_wanted(name)]) == 1:
                places[row] = fitting.pop()
        if None not in places:
            break
    return places


def _without_ear(name: str) -> str:
    return electrode_key(_EAR_REFERENCE.sub("", electrode_key(name)))
