"""The groups that nobody named: the subjects of BIDS files, or else one for each recording."""

import numpy as np

from ntsdr_scale.arrays import Array
from ntsdr_scale.ingestion.gathering.collect import Samples
from ntsdr_scale.ingestion.names import entity
from ntsdr_scale.ingestion.summary import IngestSummary
from ntsdr_scale.ingestion.writer import TEXT


def files_as_groups(samples: Samples, names: list[str], family: str, id_prefix: str) -> Array | None:
    """Return each sample's file, where a file is likely to be of one person."""
    if family == "recordings" or all(entity(name, "sub") for name in names):
        return np.array([id_prefix + name for name in names], TEXT)[samples.files]
    return None


def subjects_or_files(files: Array, family: str, summary: IngestSummary) -> Array | None:
    """Return the groups of a whole store from its samples' ``files``, or None if none could be held out."""
    subject_of = {name: entity(name, "sub") for name in set(map(str, files.tolist()))}
    subjects = set(subject_of.values())
    if "" not in subjects and 1 < len(subjects) < len(files):
        summary.note("Groups are the subjects in the BIDS names.")
        return np.array([subject_of[str(name)] for name in files.tolist()], TEXT)
    if family != "recordings" or len(subject_of) == 1:
        return None
    if len(subjects) == 1 and "" not in subjects:
        summary.note("There is one subject, so each file is a group. A held-out score says nothing of other people.")
    else:
        summary.note(
            "No subjects are known, so each file is a group. If a subject has several files, a held-out score is "
            "earned on people whom the fit has seen, and is too high. Name the subjects with --group-pattern, as in "
            "'(S[0-9]+)', with --group-level, or with --group-column."
        )
    return files
