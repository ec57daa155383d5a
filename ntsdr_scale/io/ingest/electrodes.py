"""The spellings that recording systems have for one electrode."""

import re

# The 10-20 system's old names, which the 10-10 system replaced.
RENAMED = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}

_AFFIXES = re.compile(r"^eeg[\s_:-]+(?=.*[^\W\d_])|(?<=.)[\s_-]+(ref|le|avg|ar)$")


def electrode_key(name: str) -> str:
    """Return what "FC5", "Fc5." and "EEG FC5-REF" share. A bipolar pair such as "Fpz-Cz" stays a pair."""
    key = _AFFIXES.sub("", name.casefold().strip(". ")).replace(" ", "")
    return RENAMED.get(key, key)
