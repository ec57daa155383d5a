"""The section for those who know the method: modes, spectrum, tuning and settings."""

import warnings
from collections.abc import Iterator

from ntsdr_scale.estimators.base import StreamingEstimator
from ntsdr_scale.evaluation.wording import setting_text
from ntsdr_scale.report import page, plots
from ntsdr_scale.report.drawing import new_axes
from ntsdr_scale.report.findings.survey import ReportData
from ntsdr_scale.report.page import Html
from ntsdr_scale.report.plots.modes import mode_style
from ntsdr_scale.report.plots.tuning import tuning_stages
from ntsdr_scale.report.sections.panels import HEIGHT, WHOLE, plot_panel
from ntsdr_scale.study.comparison import compare
from ntsdr_scale.workflows.description import describe_model
from ntsdr_scale.workflows.inputs import with_settings

COMPARED_ROWS, COMPARED_VECTORS = 200, 3200  # fewer rows would show only noise, and more vectors take minutes
HELD_SETTINGS = "decomposition", "rank", "sign", "scaling", "rho", "center", "whiten", "project"
MODE_TEXTS = {
    "correlations": "A row is one function. It rises with the red entries and falls with the blue ones: with their "
    "signed value or with their size, as its label says. These are correlations, not causes.",
    "examples": "A row is one function, with pieces of the samples at which it is lowest and highest.",
    "values": "Each function's value: red is positive and blue negative.",
}
STRETCHED = {
    "refined": " The stretched form has no factors, so these are the functions that it draws on most.",
    "paper": " The paper's stretched form has no factors, so these are the leading kernel features.",
}
MEANINGS = {
    "form": "how the modes' functions are combined",
    "solver": "refined, or the paper's printed updates",
    "exact": "whether every mode vector is used in place of landmarks",
    "seed": "one seed gives one result",
    "n_components": "predictors, or for Tucker functions a mode",
    "decomposition": "how a sample is cut into parts",
    "patch_size": "side of a patch, or length of a window",
    "stride": "step from one patch to the next",
    "grid": "places a side that are told apart",
    "depth": "levels of patches",
    "shrink": "entries a side that are averaged into one",
    "symmetry": "turned and mirrored copies that count as the same",
    "channel_axis": "where a picture's channels stand",
    "bands": "frequency bands",
    "sampling_rate": "values a second",
    "centering": "what the paper solver centres",
    "center": "whether the mean sample is subtracted",
    "whiten": "for each mode, whether it is whitened",
    "project": "entries kept of each mode",
    "rank": "components kept from each sample",
    "sign": "rule for a component's sign",
    "scaling": "how a component's strength enters",
    "kernel": "similarity of two mode vectors",
    "rho": "narrowness of each mode's kernel",
    "landmarks": "how the landmarks were chosen",
    "n_landmarks": "landmarks of each mode",
    "core_shape": "kernel features of each mode",
    "n_landmarks_y": "landmarks of the response",
    "rho_y": "narrowness of the response's kernel",
    "response": "kind of response",
    "dtype": "precision of the features",
    "eta": "ridge of the regression",
    "epsilon": "ridge of the paper's updates",
    "max_iter": "most rounds of the alternating updates",
    "tol": "tolerance of the alternating updates",
}
STAGES = {
    "search": "The settings that were tried on the training data. A bar is two standard errors of the difference from "
    "the plain settings, and a gain within that noise is not taken; with few groups it must be larger still.",
    "eta": "The estimated loss along the ridge eta.",
    "epsilon": "The estimated loss along the ridge epsilon.",
}


def inside_section(survey: ReportData, comparison: bool, verbose: bool) -> Iterator[Html]:
    yield page.heading("Inside the model")
    yield page.folded("What each mode responds to", _modes(survey))
    if len(survey.leading) > 1:
        text = "How much of the signal each predictor explains by itself. Predictors may overlap."
        picture = page.picture(plots.plot_spectrum(survey.model, ax=new_axes(WHOLE, 2.6)), "The spectrum")
        yield page.folded("Spectrum", [page.panels([page.panel("The predictors' shares", text, picture, wide=True)])])
    yield page.folded("Tuning", _tuning(survey.model))
    if comparison and survey.data.y is not None:
        yield page.folded("Landmarks", _comparison(survey, verbose))
    yield page.folded("Settings", [_settings(survey.model)])


def _modes(survey: ReportData) -> Iterator[Html]:
    model, panels = survey.model, []
    yield page.paragraph(
        "Each sample is cut into terms with one vector a mode. The predictors are built from functions of those "
        "vectors, f1, f2 and so on." + STRETCHED[model.reducer_params()["solver"]] * (model.form == "stretched")
    )
    for index, mode in enumerate(model.feature_map_.modes):
        if max(mode.shape) > 1:
            axis = survey.appearance.axes[index]
            style, wide = mode_style(mode), bool(axis.labels) and max(mode.shape) > 32
            title, height = f"By {mode.name or axis.name}"[:80], HEIGHT if style == "examples" else 2.4
            panels.append(
                plot_panel(title, MODE_TEXTS[style], plots.plot_mode, survey, height=height, wide=wide, mode=index)
            )
    yield page.panels(panels)


def _tuning(model: StreamingEstimator) -> Iterator[Html]:
    stages = tuning_stages(model)
    if not stages:
        yield page.paragraph("Nothing was tuned: every setting was given, or took its plain value.")
    for stage, tried in stages.items():
        ax = new_axes(WHOLE, 1.2 + 0.19 * len(tried) if stage == "search" else 2.8)
        picture = page.picture(plots.plot_tuning(model, stage, ax=ax), STAGES[stage])
        yield page.panels([page.panel(stage.capitalize(), STAGES[stage], picture, wide=True)])


def _comparison(survey: ReportData, verbose: bool) -> Iterator[Html]:
    model, settings = survey.model, survey.model.params_
    if settings["n_landmarks"] is None:
        yield page.paragraph("This model has no landmarks, so it is exact already.")
        return
    # Exact mode grows with the cube of the number of vectors, and the paper solver has one for each sign.
    signed = settings["sign"] == "symmetric" and settings["core_shape"] is None
    vectors = model.mode_vectors(survey.samples[:1])[1].size * 2 ** ((len(survey.appearance.axes) - 1) * signed)
    if vectors * COMPARED_ROWS > COMPARED_VECTORS or len(survey.rows) < COMPARED_ROWS:
        yield page.paragraph(
            f"A fair comparison with exact mode takes at least {COMPARED_ROWS} samples, and this page has too few, or "
            "too little time for so many. Run `ntsdr compare` on the training store."
        )
        return
    untuned = with_settings(model, **{name: settings[name] for name in HELD_SETTINGS}, tuning=None)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that it is a subsample, which the page says
            table = compare(untuned, survey.part, n_seeds=1, max_samples=COMPARED_ROWS, verbose=verbose)
    except ValueError as error:
        yield page.paragraph(f"These samples allow no comparison. {error}")
        return
    text = (
        f"Small fits on {table.attrs['n_train']:,} of these samples, with landmarks and without, compared on "
        f"{table.attrs['n_test']:,} others. A correlation of 1 means that the landmarks lose nothing; the smallest "
        "canonical one is low if any predictor is mostly noise. The scores (accuracy or R squared) are those of the "
        "small fits, not of your model."
    )
    picture = page.picture(plots.plot_comparison(table, ax=new_axes(WHOLE, 3.2)), "Agreement with exact mode")
    yield page.panels([page.panel("Exact against approximate", text, picture, wide=True)])


def _settings(model: StreamingEstimator) -> Html:
    about = describe_model(model)
    chosen = {name: about[name] for name in ("form", "solver", "exact", "seed")} | about["settings"]
    rows = ([name, setting_text(value), MEANINGS.get(name, "")] for name, value in chosen.items())
    return page.table(["setting", "value", "meaning"], rows)
