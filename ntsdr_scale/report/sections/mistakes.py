"""The section of the worst mistakes, and their table."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ntsdr_scale.report import page
from ntsdr_scale.report.findings.examples import Row, mistake_examples
from ntsdr_scale.report.findings.survey import ReportData
from ntsdr_scale.report.page import Html
from ntsdr_scale.report.sections.panels import ACROSS, gallery, has_galleries
from ntsdr_scale.report.sections.standing import ScoreValidity
from ntsdr_scale.workflows.export import csv_cell

LISTED = 10


def mistakes_section(survey: ReportData, standing: ScoreValidity) -> Iterator[Html]:
    mistakes = survey.outcomes.mistakes
    yield page.heading("Where does it go wrong?")
    if not mistakes.count:
        yield page.paragraph("It makes no mistake on these samples, among the classes that it knows.")
        return
    title = f"The most confident of {mistakes.count:,} mistakes" if survey.has_classes else "The largest errors"
    yield page.subheading(title, standing.tag)
    learnt = " A model learns some wrong labels of its own training samples, and those do not show." * bool(
        standing.tag
    )
    sizes = np.bincount(survey.strata.codes)
    ahead = " A common class starts ahead, so it can win against the evidence." * bool(sizes.max() > 2 * sizes.min())
    yield page.paragraph(
        f"Check these first: sometimes it is the label that is wrong.{learnt}{ahead} "
        "`ntsdr report --wrong-labels FILE.csv` saves the list."
    )
    if has_galleries(survey):
        meanings = ("speaks for the model's answer", "speaks for the label")
        yield page.colour_key(*meanings if survey.has_classes else ("raises the prediction", "lowers it"))
        yield gallery(survey, [Row("", mistake_examples(survey, 4 * ACROSS[survey.appearance.kind]))])
    else:
        header, *rows = _table(survey, LISTED, ".3g")
        yield page.table([name.replace("_", " ") for name in header], rows)


def write_wrong_labels(survey: ReportData, path: Path) -> None:
    with open(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        file.writelines(",".join(map(csv_cell, row)) + "\n" for row in _table(survey, None, ""))


def _table(survey: ReportData, count: int | None, number_format: str) -> Iterator[list[str]]:
    """Yield the header, and then the worst mistakes first."""
    worst = survey.outcomes.mistakes.worst()[:count]
    ids, shown = survey.ids(worst["row"].to_numpy()), worst.drop(columns=["row", "doubt"])
    yield ["id", *shown.columns]
    for id_, row in zip(ids, shown.itertuples(index=False), strict=True):
        yield [id_, *(each if isinstance(each, str) else format(each, number_format) for each in row)]
