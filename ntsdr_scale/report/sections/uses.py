"""The section that shows the data, and what the model makes of it."""

from collections.abc import Iterator

from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.evaluation.wording import counted
from ntsdr_scale.report import page, plots
from ntsdr_scale.report.findings.examples import predictor_rows, typical_rows
from ntsdr_scale.report.findings.survey import ReportData
from ntsdr_scale.report.page import Html
from ntsdr_scale.report.scalp import find_scalp
from ntsdr_scale.report.sections.panels import ACROSS, gallery, has_galleries, plot_panel
from ntsdr_scale.report.sections.standing import ScoreValidity

MAX_CLASSES, MAX_PREDICTORS, MAX_PATTERNS = 12, 3, 4
SHORTEST_SPECTRUM = 32
SHARE = "How much of the difference between the samples' scores"
LAYOUTS = {
    "picture": "Each sample stands above a grey copy that has its evidence in colour.",
    "volume": "Each sample is cut three ways through its strongest evidence, which the lower slices have in colour.",
    "series": "The colour behind each series is its evidence.",
}


def uses_section(survey: ReportData, standing: ScoreValidity) -> Iterator[Html]:
    yield page.heading("What does it use?")
    if standing.fair and standing.fair["better_than_chance"] is False:
        yield page.notice("The model is no better than chance, so what it uses may well be noise.", "warning")
    spread = (
        " This model's parts are whole components, so each one's evidence is spread over the places that it covers."
        if survey.evidence.by_component
        else ""
    )
    shown = "" if len(survey.rows) == len(survey.data) else f" This section draws on {len(survey.rows):,} samples."
    yield page.paragraph(
        "The model adds up what it finds in the parts of a sample. A part's evidence is what it adds beyond what it "
        f"does in the average sample, so an empty place can be evidence too.{spread}{shown}"
    )
    if has_galleries(survey):
        yield from _typical(survey)
    series = survey.appearance.kind == "series"
    patterns = _patterns(survey) if series and survey.appearance.channels.length > 1 else ()
    signals = _signals(survey) if series else ()
    yield page.panels([*patterns, _where(survey), *signals, _predictors(survey, standing.tag)])
    if has_galleries(survey):
        yield from _along_predictors(survey)


def _typical(survey: ReportData) -> Iterator[Html]:
    kind, strata = survey.appearance.kind, survey.strata
    rows = typical_rows(survey, MAX_CLASSES, ACROSS[kind])
    some = f" These are the largest {len(rows)} of {len(strata.names):,}." if len(rows) < len(strata.names) else ""
    yield page.subheading(f"Typical samples of each {strata.title}")
    yield page.paragraph(LAYOUTS[kind] + some)
    if isinstance(survey.model, Predictor) and not survey.has_classes:
        yield page.colour_key("raises the prediction", "lowers it")
    else:
        yield page.colour_key(f"speaks for this {'class' if survey.has_classes else 'third'}", "speaks against it")
    yield gallery(survey, rows, halves=True)


def _along_predictors(survey: ReportData) -> Iterator[Html]:
    columns = survey.leading[:MAX_PREDICTORS].tolist()
    yield page.subheading("Samples along each predictor" if len(columns) > 1 else "Samples along the predictor")
    some = f" These {len(columns)} explain most." if len(columns) < len(survey.leading) else ""
    yield page.paragraph(f"From its lowest values to its highest: what changes on the way is what it measures.{some}")
    yield page.colour_key("raises the predictor", "lowers it")
    yield gallery(survey, predictor_rows(survey, columns, 2 * ACROSS[survey.appearance.kind]))


def _where(survey: ReportData) -> Html:
    kind, plot = survey.appearance.kind, plots.plot_evidence
    if survey.evidence.by_band:
        text = f"{SHARE} comes from each channel. One may count only because it cancels noise."
        return plot_panel("Which channels count", text, plot, survey)
    if kind == "series":
        text = f"{SHARE} arises at each point of the series."
        return plot_panel(f"The evidence along {survey.appearance.time.name}"[:80], text, plot, survey)
    views = ", seen from three sides" if kind == "volume" else ""
    text = f"{SHARE} arises at each place{views}."
    return plot_panel("Where it looks", text, plot, survey)


def _predictors(survey: ReportData, tag: str) -> Html:
    count = len(survey.leading)
    text = (
        "The one number to which the model reduces a sample."
        if count == 1
        else f"A dot is a sample, placed by {'the' if count == 2 else 'the best two of'} {counted(count, 'predictor')}."
    )
    return plot_panel("How it sees the samples", text, plots.plot_predictors, survey, tag=tag)


def _signals(survey: ReportData) -> Iterator[Html]:
    channels, strata = survey.appearance.channels, survey.strata
    where = ", at the channel where they differ most" if channels.length > 1 else ""
    text = f"The mean of each {strata.title}{where}. A band is two standard errors over the samples."
    yield plot_panel("Averages", text, plots.plot_class_averages, survey)
    if survey.appearance.time.length >= SHORTEST_SPECTRUM and survey.appearance.time.name != "entry":
        yield plot_panel("Spectra", f"The mean power of each {strata.title}{where}.", plots.plot_power_spectra, survey)


def _patterns(survey: ReportData) -> Iterator[Html]:
    title = "Patterns on the scalp" if find_scalp(survey.appearance.channels.labels) else "Patterns over the channels"
    what = (
        "The sources whose rhythm weakens or strengthens most as the score rises, as they show on the channels. "
        "The sign of a pattern means nothing."
        if survey.evidence.by_band
        else "The moments at which the signal follows the score most. Red rises with it, and blue falls."
    )
    for score in range(min(survey.scores[0].shape[1], MAX_PATTERNS)):
        text = f"{what} These are patterns, not filters, so they can be read as activity."
        yield plot_panel(title, text, plots.plot_patterns, survey, height=2.2, score=score)
