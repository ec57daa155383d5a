"""The samples that are worth a look, in rows, each with its evidence."""

import math
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.estimators.predictors import NTSDRClassifier, Predictor
from ntsdr_scale.evaluation.wording import label_texts
from ntsdr_scale.report.findings.evidence import Evidence
from ntsdr_scale.report.findings.survey import ReportData

READ_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class Example:
    id: str
    caption: list[str]  # lines
    sample: Array  # (*places, channels), shrunk to be shown
    evidence: Array | None  # (*places); None where the evidence has no place in the sample


@dataclass(frozen=True, eq=False)
class Row:
    title: str
    examples: list[Example]


def typical_rows(survey: ReportData, n_classes: int, count: int) -> list[Row]:
    """Return for each stratum the samples whose predictors lie nearest to its median, with the evidence for it."""
    strata, evidence, rows = survey.strata, survey.evidence, []
    spread = survey.predictors.std(axis=0)
    points = survey.predictors / np.where(spread > 0, spread, 1)
    for code in strata.largest(n_classes):
        members = np.flatnonzero(strata.codes == code)
        distances = np.linalg.norm(points[members] - np.median(points[members], axis=0), axis=1)
        picked = members[np.argsort(distances, kind="stable")[:count]]
        weights = np.tile(_typical_mix(survey, strata.names[code], members), (len(picked), 1))
        examples = _examples(survey, survey.rows[picked], [[]] * len(picked), evidence, weights)
        rows.append(Row(strata.names[code], examples))
    return rows


def predictor_rows(survey: ReportData, columns: list[int], count: int) -> list[Row]:
    """Return for each predictor samples from its lowest values to its highest, with the evidence for higher ones."""
    evidence, strata, rows = survey.predictor_evidence, survey.strata, []
    ranks = np.unique(np.linspace(0.01, 0.99, count) * len(survey.rows) // 1).astype(int)
    for column in columns:
        values = survey.predictors[:, column]
        picked = np.argsort(values, kind="stable")[ranks]
        captions = [[f"{values[row]:+z.1f}"] + [strata.names[strata.codes[row]]] * survey.has_classes for row in picked]
        weights = np.tile(np.arange(evidence.n_scores) == column, (len(picked), 1))
        rows.append(Row(f"predictor {column + 1}", _examples(survey, survey.rows[picked], captions, evidence, weights)))
    return rows


def mistake_examples(survey: ReportData, count: int) -> list[Example]:
    """Return the worst mistakes, with the evidence for the predicted class against the label's."""
    worst, evidence = survey.outcomes.mistakes.worst().head(count), survey.evidence
    if worst.empty:
        return []
    if isinstance(survey.model, NTSDRClassifier):
        names = np.array(label_texts(survey.model.classes_))
        said, given = (worst[column].to_numpy(str)[:, None] == names for column in ("prediction", "label"))
        captions = [
            [
                f"label: {each.label}",
                f"model: {each.prediction}",
                f"{min(each.probability_of_prediction, 0.999):.1%} sure",
            ]
            for each in worst.itertuples()
        ]
        weights = said.astype(float) - given
    else:
        captions = [[f"label: {each.label:.4g}", f"model: {each.prediction:.4g}"] for each in worst.itertuples()]
        weights = np.tile(np.arange(evidence.n_scores) == 0, (len(worst), 1))
    return _examples(survey, worst["row"].to_numpy(), captions, evidence, weights)


def _typical_mix(survey: ReportData, name: str, members: Array) -> Array:
    """Return the mix of the scores that speaks for a stratum."""
    if isinstance(survey.model, NTSDRClassifier):
        return np.array(label_texts(survey.model.classes_)) == name
    if isinstance(survey.model, Predictor):
        return np.arange(survey.evidence.n_scores) == 0
    return survey.predictors[members].mean(axis=0) - survey.predictors.mean(axis=0)


def _examples(
    survey: ReportData, rows: Array, captions: list[list[str]], evidence: Evidence, weights: Array
) -> list[Example]:
    appearance = survey.appearance
    shown: list[tuple[Array, Array | None]] = []
    for some in row_slices(len(rows), math.prod(appearance.shape), values=READ_VALUES):
        samples = survey.samples_at(rows[some])
        maps = repeat(None) if evidence.by_band else map(appearance.shrunk, evidence.maps(samples, weights[some]))
        shown += zip(map(appearance.shrunk, appearance.arranged(samples)), maps, strict=False)
    return [Example(id_, caption, *pair) for id_, caption, pair in zip(survey.ids(rows), captions, shown, strict=True)]
