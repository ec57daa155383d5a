"""Plots and galleries at the sizes that the page gives them."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from ntsdr_scale.report import page
from ntsdr_scale.report.drawing import new_axes
from ntsdr_scale.report.findings.examples import Row
from ntsdr_scale.report.findings.survey import ReportData
from ntsdr_scale.report.page import Html
from ntsdr_scale.report.tiles import MAX_TRACES, Painter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HALF, WHOLE, HEIGHT = 4.9, 10.2, 3.0  # inches
ACROSS = {"picture": 4, "volume": 2, "series": 2}  # tiles in half of the page's width


def plot_panel(
    title: str,
    text: str,
    plot: Callable[..., "Axes"],
    survey: ReportData,
    *,
    height: float = HEIGHT,
    tag: str = "",
    wide: bool = False,
    **options: object,
) -> Html:
    ax = plot(survey.model, survey, ax=new_axes(WHOLE if wide else HALF, height), **options)
    return page.panel(title, text, page.picture(ax, title), tag, wide)


def gallery(survey: ReportData, rows: list[Row], halves: bool = False) -> Html:
    kind = survey.appearance.kind
    painter, strips = Painter.suiting(kind, survey.samples), []
    unnamed = "sample " if survey.data.ids is None else ""
    for row in rows:
        pairs = zip(painter.tiles(row.examples), row.examples, strict=True)
        tiles = [page.tile(pixels, [*each.caption, unnamed + each.id], kind == "series") for pixels, each in pairs]
        strips.append((row.title, tiles))
    return page.gallery(strips, ACROSS[kind], halves)


def has_galleries(survey: ReportData) -> bool:
    """A single series of many channels, such as a trial of EEG, says nothing to the eye."""
    appearance = survey.appearance
    return appearance.kind != "series" or (appearance.channels.length <= MAX_TRACES and not survey.evidence.by_band)
