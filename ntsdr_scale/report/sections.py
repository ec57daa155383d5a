"""The report's page, with its sections on the evidence, the mistakes and the model."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import clone

from ntsdr_scale import __version__
from ntsdr_scale.decompositions import decomposition_parts
from ntsdr_scale.estimators.base import StreamingEstimator
from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.evaluation.wording import counted, fitted_settings, setting_text
from ntsdr_scale.report import model_plots, page, sample_plots, signal_plots
from ntsdr_scale.report.appearance import MAX_TRACES
from ntsdr_scale.report.data import GalleryRow, ReportData, mistake_examples, predictor_rows, typical_rows
from ntsdr_scale.report.docstrings import decomposition_parameters, estimator_parameters
from ntsdr_scale.report.drawing import find_scalp, new_axes, shortened
from ntsdr_scale.report.page import FULL_WIDTH, Html, plot_panel
from ntsdr_scale.report.score_section import ScoreValidity, scores_section
from ntsdr_scale.study.comparison import compare

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TILES_ACROSS = {"image": 4, "volume": 2, "series": 2}  # in half of the page's width
MAX_TYPICAL_CLASSES = 12
MAX_PREDICTORS = 3
MAX_PATTERNS = 4
MAX_LISTED_MISTAKES = 10
MIN_SPECTRUM_LENGTH = 32
# Fewer rows would show only noise, and more vectors take minutes.
COMPARED_ROWS = 200
MAX_COMPARED_VECTORS = 3200
COMPARED_SETTINGS = "decomposition", "rank", "sign", "scaling", "rho", "center", "whiten", "project"

TILE_TEXTS = {
    "image": "Each sample stands above a gray copy that has its evidence in color.",
    "volume": "Each sample is cut three ways through its strongest evidence, which the lower slices have in color.",
    "series": "The color behind each series is its evidence.",
}
MODE_TEXTS = {
    "entries": "A row is one function. It rises with the red entries and falls with the blue ones: with their "
    "signed value or with their size, as its label says. These are correlations, not causes.",
    "pieces": "A row is one function, with pieces of the samples at which it is lowest and highest.",
    "coordinates": "Each function's value: red is positive and blue negative.",
    "indicators": "Each function's value: red is positive and blue negative.",
}


def report_page(data: ReportData, validity: ScoreValidity, title: str, comparison: bool) -> str:
    """Return the whole report as HTML."""
    parts = [page.paragraph(_introduction(data)), *scores_section(data, validity), *_evidence_section(data, validity)]
    if data.is_scored:
        parts += _mistakes_section(data, validity)
    parts += _model_section(data, comparison)
    return page.page(title, [*parts, page.paragraph(f"Written by ntsdr_scale {__version__}.")])


def _introduction(data: ReportData) -> str:
    model = data.model
    count = len(model.spectrum_)
    numbers = "one number, its predictor" if count == 1 else f"{count:,} numbers, its predictors"
    aim = f"tell {counted(len(model.classes_), 'class')} apart" if data.has_classes else "follow a numeric response"
    return (
        f"The model looks at {model.feature_map_.evidence_layout.description}. It reduces the "
        f"{' x '.join(map(str, model.sample_shape_))} values to {numbers}, chosen to {aim}. It was fitted on "
        f"{counted(model.n_samples_seen_, 'sample')}, and is shown here on {len(data.collection):,}."
    )


def _wide_panel(title: str, text: str, ax: "Axes") -> Html:
    return page.panels([page.panel(title, text, page.figure(ax, title), wide=True)])


def _gallery(data: ReportData, rows: list[GalleryRow], halves: bool = False) -> Html:
    kind = data.appearance.kind
    prefix = "sample " if data.collection.ids is None else ""
    strips = []
    for row in rows:
        pairs = zip(data.renderer.tiles(row.examples), row.examples, strict=True)
        tiles = [page.tile(pixels, [*each.caption, prefix + each.id], kind == "series") for pixels, each in pairs]
        strips.append((row.title, tiles))
    return page.gallery(strips, TILES_ACROSS[kind], halves)


def _has_galleries(data: ReportData) -> bool:
    """A single series of many channels, such as a trial of EEG, says nothing to the eye."""
    if data.appearance.kind != "series":
        return True
    return data.appearance.channels.length <= MAX_TRACES and data.evidence.on_sample


# Evidence


def _evidence_section(data: ReportData, validity: ScoreValidity) -> Iterator[Html]:
    yield page.heading("What does it use?")
    if validity.quoted and validity.quoted["better_than_chance"] is False:
        yield page.notice("The model is no better than chance, so what it uses may well be noise.", "warning")
    text = (
        "The model adds up what it finds in the parts of a sample. A part's evidence is what it adds beyond what it "
        "does in the average sample, so an empty place can be evidence too."
    )
    if not data.evidence.is_available:
        text = "This model's decomposition does not say which parts of a sample count."
    elif data.evidence.layout.kind == "components":
        text += " This model's parts are whole components, so each one's evidence is spread over the places it covers."
    if len(data.rows) < len(data.collection):
        text += f" This section draws on {len(data.rows):,} samples."
    yield page.paragraph(text)
    if shares := data.model.evidence_shares_:
        yield page.cards([part, f"{share:z.0%}", "of the evidence"] for part, share in shares.items())
    if _has_galleries(data):
        yield from _typical_samples(data)
    panels = [_evidence_panel(data)] if data.evidence.is_available else []
    if data.appearance.kind == "series":
        panels = [*_pattern_panels(data), *panels, *_signal_panels(data)]
    yield page.panels([*panels, _predictors_panel(data, validity.tag)])
    if _has_galleries(data):
        yield from _samples_along_predictors(data)


def _color_key(data: ReportData, red: str, blue: str) -> list[Html]:
    return [page.color_key(red, blue)] if data.evidence.on_sample else []


def _typical_samples(data: ReportData) -> Iterator[Html]:
    kind = data.appearance.kind
    rows = typical_rows(data, MAX_TYPICAL_CLASSES, TILES_ACROSS[kind])
    text = "Samples that the model gets right with confidence, and that are not unusual. " if data.is_scored else ""
    text += TILE_TEXTS[kind] if data.evidence.on_sample else ""
    if len(rows) < len(data.strata.names):
        text += f" These are the largest {len(rows)} of {len(data.strata.names):,}."
    yield page.subheading(f"Typical samples of each {data.strata.title}")
    yield page.paragraph(text)
    if isinstance(data.model, Predictor) and not data.has_classes:
        yield from _color_key(data, "raises the prediction", "lowers it")
    else:
        yield from _color_key(data, f"speaks for this {'class' if data.has_classes else 'third'}", "speaks against it")
    yield _gallery(data, rows, halves=True)


def _samples_along_predictors(data: ReportData) -> Iterator[Html]:
    columns = data.predictor_order[:MAX_PREDICTORS].tolist()
    text = "From its lowest values to its highest: what changes on the way is what it measures."
    if len(columns) < len(data.predictor_order):
        text += f" These {len(columns)} explain most."
    yield page.subheading("Samples along each predictor" if len(columns) > 1 else "Samples along the predictor")
    yield page.paragraph(text)
    yield from _color_key(data, "raises the predictor", "lowers it")
    yield _gallery(data, predictor_rows(data, columns, 2 * TILES_ACROSS[data.appearance.kind]))


def _evidence_panel(data: ReportData) -> Html:
    if data.evidence.layout.of_power:
        title = "Which channels count"
        source = "comes from each channel. One may count only because it cancels noise"
    elif not data.evidence.on_sample:
        title = "Which parts count"
        source = "comes from each part of a sample"
    elif data.appearance.kind == "series":
        title = shortened(f"The evidence along {data.appearance.time.name}", 80)
        source = "arises at each point of the series"
    else:
        title = "Where it looks"
        source = "arises at each place" + (", seen from three sides" if data.appearance.kind == "volume" else "")
    text = f"How much of the difference between the samples' scores {source}."
    return plot_panel(title, text, sample_plots.plot_evidence, data)


def _predictors_panel(data: ReportData, tag: str) -> Html:
    count = len(data.predictor_order)
    if count == 1:
        text = "The one number to which the model reduces a sample."
    else:
        text = f"A dot is a sample, placed by {'the' if count == 2 else 'the best two of'} {count:,} predictors."
    return plot_panel("How it sees the samples", text, sample_plots.plot_predictors, data, tag=tag)


def _signal_panels(data: ReportData) -> Iterator[Html]:
    time = data.appearance.time
    where = ", at the channel where they differ most" if data.appearance.channels.length > 1 else ""
    text = f"The mean of each {data.strata.title}{where}. A band is two standard errors over the samples."
    yield plot_panel("Averages", text, signal_plots.plot_class_averages, data)
    if time.length >= MIN_SPECTRUM_LENGTH and len(data.model.sample_shape_) > 1:
        text = f"The mean power of each {data.strata.title}{where}."
        yield plot_panel("Spectra", text, signal_plots.plot_power_spectra, data)


def _pattern_panels(data: ReportData) -> Iterator[Html]:
    channels = data.appearance.channels
    if channels.length == 1:
        return
    title = "Patterns on the scalp" if find_scalp(channels.labels) else "Patterns over the channels"
    if data.model.feature_map_.evidence_layout.of_power:
        text = (
            "The sources whose rhythm weakens or strengthens most as the score rises, as they show on the channels. "
            "The sign of a pattern means nothing."
        )
    else:
        text = "The moments at which the signal follows the score most. Red rises with it, and blue falls."
    text += " These are patterns, not filters, so they can be read as activity."
    for score in range(min(data.scores[0].shape[1], MAX_PATTERNS)):
        yield plot_panel(title, text, signal_plots.plot_patterns, data, height=2.2, score=score)


# Mistakes


def mistake_table(data: ReportData, count: int | None = None, number_format: str = "") -> Iterator[list[str]]:
    """Yield a header, and then a row of text for each of the ``count`` worst mistakes."""
    worst = data.outcomes.mistakes.table()[:count]
    shown = worst.drop(columns=["row", "severity"])
    yield ["id", *shown.columns]
    for id_, row in zip(data.ids_at(worst["row"].to_numpy()), shown.itertuples(index=False), strict=True):
        yield [id_, *(each if isinstance(each, str) else format(each, number_format) for each in row)]


def _mistakes_section(data: ReportData, validity: ScoreValidity) -> Iterator[Html]:
    count = data.outcomes.mistakes.count
    yield page.heading("Where does it go wrong?")
    if not count:
        yield page.paragraph("It makes no mistake on these samples, among the classes that it knows.")
        return
    title = f"The most confident of {counted(count, 'mistake')}" if data.has_classes else "The largest errors"
    yield page.subheading(title, validity.tag)
    text = "Check these first: sometimes it is the label that is wrong."
    if validity.bias and not validity.is_cross_fitted:
        text += " A model learns some wrong labels of its own training samples, and those do not show."
    sizes = np.bincount(data.strata.codes)
    if sizes.max() > 2 * sizes.min():
        text += " A common class starts ahead, so it can win against the evidence."
    yield page.paragraph(text + " `ntsdr report --wrong-labels FILE.csv` saves the list.")
    if not _has_galleries(data):
        header, *rows = mistake_table(data, MAX_LISTED_MISTAKES, ".3g")
        yield page.table([name.replace("_", " ") for name in header], rows)
        return
    if data.has_classes:
        yield from _color_key(data, "speaks for the model's answer", "speaks for the label")
    else:
        yield from _color_key(data, "raises the prediction", "lowers it")
    yield _gallery(data, [GalleryRow("", mistake_examples(data, 4 * TILES_ACROSS[data.appearance.kind]))])


# The model


def _model_section(data: ReportData, comparison: bool) -> Iterator[Html]:
    yield page.heading("Inside the model")
    if panels := _mode_panels(data):
        text = (
            "Each sample is cut into terms with one vector per mode. The predictors are built from functions of those "
            "vectors, f1, f2 and so on."
        )
        if data.model.form == "stretched":
            text += " The stretched form has no factors, so these are only its leading functions."
        yield page.collapsed("What each mode responds to", [page.paragraph(text), page.panels(panels)])
    if len(data.predictor_order) > 1:
        text = "How much of the signal each predictor explains by itself. Predictors may overlap."
        ax = model_plots.plot_spectrum(data.model, ax=new_axes(FULL_WIDTH, 2.6))
        yield page.collapsed("Spectrum", [_wide_panel("The predictors' shares", text, ax)])
    yield page.collapsed("Tuning", _tuning_panels(data.model))
    if comparison and data.collection.y is not None:
        yield page.collapsed("Landmarks", _comparison_panel(data))
    yield page.collapsed("Settings", [_settings_table(data.model)])


def _mode_panels(data: ReportData) -> list[Html]:
    panels = []
    try:
        for index, mode in enumerate(data.model.feature_map_.modes):
            if mode.kind == "opaque" or max(mode.shape) == 1:
                continue
            axis = model_plots.mode_axis(data, mode)
            options: dict[str, Any] = {"height": 3.0 if mode.kind == "pieces" else 2.4, "mode": index}
            options["wide"] = bool(axis.labels) and axis.length > 32
            title = shortened(f"By {mode.name or axis.name}", 80)
            panels.append(plot_panel(title, MODE_TEXTS[mode.kind], model_plots.plot_mode, data, **options))
    except NotImplementedError:  # a user's decomposition need not expose its modes
        return []
    return panels


def _tuning_panels(model: StreamingEstimator) -> Iterator[Html]:
    stages = model_plots.tuning_stages(model)
    if not stages:
        yield page.paragraph("Nothing was tuned: every setting was given, or took its default.")
    for stage, tried in stages.items():
        if stage == "search":
            text = (
                "The settings that were tried on the training data. A bar is two standard errors of the difference "
                "from the defaults. A gain that may be noise is not taken."
            )
        else:
            text = f"The estimated loss along the ridge {stage}."
        ax = new_axes(FULL_WIDTH, 1.2 + 0.19 * len(tried) if stage == "search" else 2.8)
        yield _wide_panel(stage.capitalize(), text, model_plots.plot_tuning(model, stage, ax=ax))


def _comparison_panel(data: ReportData) -> Iterator[Html]:
    model = data.model
    settings = model.params_
    if settings.get("n_landmarks") is None:
        yield page.paragraph("This model has no landmarks, so it is exact already.")
        return
    # Exact mode grows with the cube of the number of vectors, and the paper solver has one for each sign.
    n_vectors = model.mode_vectors(data.samples[:1])[1].size * COMPARED_ROWS
    if settings["sign"] == "symmetric" and settings["core_shape"] is None:
        n_vectors *= 2 ** (len(data.appearance.axes) - 1)
    if n_vectors > MAX_COMPARED_VECTORS or len(data.rows) < COMPARED_ROWS:
        yield page.paragraph(
            f"A fair comparison with exact mode takes at least {COMPARED_ROWS} samples, and this page has too few, or "
            "too little time for so many. Run `ntsdr compare` or `ntsdr convergence` on the training store."
        )
        return
    reducer = clone(model.reducer_ if isinstance(model, Predictor) else model)
    reducer.set_params(**{name: settings[name] for name in COMPARED_SETTINGS}, tuning=None)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that it is a subsample, which the page says
            table = compare(reducer, data.subset, n_seeds=1, max_samples=COMPARED_ROWS, verbose=data.verbose)
    except ValueError as error:
        yield page.paragraph(f"These samples allow no comparison. {error}")
        return
    text = (
        f"Small fits on {table.attrs['n_train']:,} of these samples, with landmarks and without, compared on "
        f"{table.attrs['n_test']:,} others. A correlation of 1 means that the landmarks lose nothing; the smallest "
        "canonical one is low if any predictor is mostly noise. The scores (accuracy or R squared) are those of the "
        "small fits, not of your model. `ntsdr convergence` measures what the approximation costs on all the samples."
    )
    ax = model_plots.plot_comparison(table, ax=new_axes(FULL_WIDTH, 3.2))
    yield _wide_panel("Exact against approximate", text, ax)


def _settings_table(model: StreamingEstimator) -> Html:
    given = model.reducer_params()
    docs = estimator_parameters()
    for part in decomposition_parts(model.params_["decomposition"]):
        docs |= decomposition_parameters(part)
    rows = [["form", model.form, "How the modes' functions are combined into predictors."]]
    settings = {name: given[name] for name in ("solver", "exact", "random_state")} | fitted_settings(model.params_)
    for name, value in settings.items():
        doc = docs.get(name.rpartition("__")[2])  # a part of a joined decomposition has a prefix
        rows.append([name, setting_text(value), doc.summary.replace("``", "") if doc else ""])
    return page.table(["setting", "value", "meaning"], rows)
