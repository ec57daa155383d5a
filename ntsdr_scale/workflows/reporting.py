"""One HTML page about a model and a store."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ntsdr_scale import __version__
from ntsdr_scale.analysis.evaluation.scoring import SCORE_NAMES, ClassTally, Tally, score_text, tally_for
from ntsdr_scale.analysis.report import page, plots
from ntsdr_scale.analysis.report.drawing import new_axes
from ntsdr_scale.analysis.study.comparison import FEWEST_SAMPLES, compare
from ntsdr_scale.analysis.wording import counted, setting_text
from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.extras import require
from ntsdr_scale.io.output import StrPath, staged
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.workflows.description import describe_model
from ntsdr_scale.workflows.inputs import check_output, check_suffix, open_inputs, with_settings

WIDTH = 9.5  # inches
LARGEST_MATRIX, MOST_CONFUSIONS, MOST_TARGETS = 20, 20, 4
COMPARED_ROWS, COMPARED_VECTORS = 200, 1600
FORMS = {"tucker": "Tucker", "cp": "CP", "stretched": "Stretched"}
MEANINGS = {
    "form": "how the modes' functions are combined",
    "solver": "refined, or the paper's printed updates",
    "exact": "whether every mode vector is used in place of landmarks",
    "seed": "one seed gives one result",
    "n_components": "predictors, or for Tucker functions a mode",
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


def write_report(
    model: Any,
    X: Any,
    path: StrPath,
    *,
    comparison: bool = True,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
    memory_limit: int | str | None = None,
    verbose: bool = False,
) -> dict[str, Any]:
    """Write a self-contained page of scores, plots and settings. ``model`` is a fitted estimator or its path.

    The scores cover all of X, streamed; the plots show a bounded sample. With ``comparison``, small fits on some of X
    set landmarks against exact mode. Returns the path, the number of samples and the scores.
    """
    check_suffix(path, ".html", ".htm")
    require("matplotlib", "plot")
    inputs = open_inputs(model, X, storage_options, memory_limit, verbose)
    target = check_output(path, kind=None, overwrite=overwrite, inputs=inputs.paths)
    model, data, tally = with_settings(inputs.model, verbose=False), inputs.data, None
    if data.y is not None and isinstance(model, Predictor):
        tally = tally_for(model)
        tally.add(inputs.model, data)
    about, part = describe_model(model), plots.plotted_part(model, data, None)
    parts = [
        page.paragraph(_summary(about, data)),
        *_scores(model, data, part, tally),
        *_predictors(model, data, part),
        *_modes(model, part, about),
        *_tuning(model),
        *(_comparison(model, part, verbose) if comparison and data.y is not None else ()),
        *_settings(about),
    ]
    names = " on ".join(Path(each).name for each in inputs.paths)
    with staged(target, kind=None, overwrite=overwrite) as draft:
        text = page.page(f"NTSDR report: {names}" if names else "NTSDR report", parts)
        draft.write_text(text, encoding="utf-8", errors="replace")
    return {"path": str(target), "n_samples": len(data), "scores": tally.scores() if tally else {}}


def _summary(about: dict[str, Any], data: Collection) -> str:
    response = counted(len(about["classes"]), "class") if about["classes"] else "a continuous response"
    return (
        f"{FORMS[about['form']]} NTSDR reduces each sample of {' x '.join(map(str, about['sample_shape']))} values to "
        f"{counted(about['n_predictors'], 'predictor')}. It was fitted on {about['n_samples']:,} samples with "
        f"{response}, and is applied here to {counted(len(data), 'sample')}."
    )


def _scores(model: Any, data: Collection, part: Collection, tally: Tally | None) -> Iterator[str]:
    yield page.heading("Scores")
    if tally is None:
        cause = "These samples have no labels" if data.y is None else "This model transforms but does not predict"
        yield page.paragraph(f"{cause}, so there are no scores.")
        return
    yield page.cards({SCORE_NAMES[name]: score_text(name, value) for name, value in tally.scores().items()})
    if len(data) == model.n_samples_seen_:
        yield page.paragraph(
            "Take care: the model was fitted on just as many samples. If these are the same ones, the scores and the "
            "plots flatter it. For a fair score, report on other samples, or read the one that the fit printed."
        )
    else:
        yield page.paragraph("Over all the samples. The scores are fair only if the model was not fitted on them.")
    if isinstance(tally, ClassTally):
        yield from _confusion(tally)
        return
    targets = int(np.prod(model.response_shape_))
    for target in range(min(targets, MOST_TARGETS)):
        ax = plots.plot_residuals(model, part, target=target, ax=new_axes(WIDTH, 3.4))
        ax.set_title(f"response {target + 1} of {targets}" if targets > 1 else "")
        yield page.picture(ax, "Residuals against predictions")
    mean = " Each score is the mean over the responses." if targets > 1 else ""
    yield page.paragraph(f"Residuals. A good fit leaves an even band around zero.{mean}")


def _confusion(tally: ClassTally) -> Iterator[str]:
    counts, names = tally.confusion, [*tally.names, "(a label new to the model)"]
    if len(tally.names) <= LARGEST_MATRIX:
        rows = len(names) if counts[-1].any() else len(tally.names)
        yield page.paragraph("Confusion matrix: a row for each true class, a column for each prediction.")
        yield page.matrix("true \\ predicted", names[:rows], tally.names, counts[:rows])
        return
    wrong = [(counts[true, said], true, said) for true, said in np.argwhere(counts) if true != said]
    yield page.paragraph(f"The most frequent confusions among the {len(tally.names):,} classes.")
    yield page.table(
        ["true class", "predicted", "samples", "share of the class"],
        (
            [names[true], names[said], f"{count:,}", f"{count / counts[true].sum():.0%}"]
            for count, true, said in sorted(wrong, key=lambda each: -each[0])[:MOST_CONFUSIONS]
        ),
    )


def _predictors(model: Any, data: Collection, part: Collection) -> Iterator[str]:
    count = len(model.spectrum_)
    shown = "every sample" if len(part) == len(data) else f"{len(part):,} samples drawn from all over the store"
    which = {1: "The one predictor", 2: "The two predictors"}.get(count, "The two predictors that explain most")
    yield page.heading("Predictors")
    yield page.paragraph(f"{which}, for {shown}.")
    ax = new_axes(WIDTH, 5.2 if count > 1 else 3.4)
    yield page.picture(plots.plot_predictors(model, part, ax=ax), "The predictors and the response")
    yield page.heading("Spectrum")
    yield page.paragraph("How much of the signal each predictor explains by itself. Predictors may overlap.")
    yield page.picture(plots.plot_spectrum(model, ax=new_axes(WIDTH, 2.6)), "The spectrum")


def _modes(model: Any, part: Collection, about: dict[str, Any]) -> Iterator[str]:
    yield page.heading("What each mode responds to")
    stretched = {
        "refined": " The stretched form has no factors, so these are the functions that it draws on most.",
        "paper": " The paper's stretched form has no factors, so these are the leading kernel features.",
    }
    yield page.paragraph(
        "Each sample is split into components with one vector a mode, and the predictors are built from functions of "
        "those vectors. A row is one function. It rises with the red entries and falls with the blue ones: with their "
        "signed value or with their size, as its label says. These are correlations, not causes."
        + (stretched[about["solver"]] if about["form"] == "stretched" else "")
    )
    for mode, description in enumerate(plots.mode_descriptions(model)):
        if description["length"] > 1:
            ax = plots.plot_mode(model, part, mode, ax=new_axes(WIDTH, 2.6))
            yield page.picture(ax, f"What the functions respond to, by {description['name']}")


def _tuning(model: Any) -> Iterator[str]:
    stages = plots.tuning_stages(model)
    yield page.heading("Tuning")
    if not stages:
        yield page.paragraph("Nothing was tuned: every setting was given, or took its plain value.")
    for stage, tried in stages.items():
        yield page.paragraph(STAGES[stage])
        ax = new_axes(WIDTH, 1.2 + 0.19 * len(tried) if stage == "search" else 2.8)
        yield page.picture(plots.plot_tuning(model, stage, ax=ax), STAGES[stage])


def _comparison(model: Any, part: Collection, verbose: bool) -> Iterator[str]:
    settings = model.params_
    rank, signs = settings["rank"], 2 ** (len(settings["project"]) - 1) if settings["sign"] == "symmetric" else 1
    # Exact mode grows with the cube of the number of vectors, and the paper solver has one for each sign.
    vectors = rank * (signs if settings["core_shape"] is None else 1)
    size = int(np.clip(COMPARED_VECTORS // vectors, FEWEST_SAMPLES, COMPARED_ROWS))
    yield page.heading("Exact against approximate")
    held = {name: settings[name] for name in ("rank", "sign", "scaling", "rho", "center", "whiten", "project")}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that it is a subsample, which the page says
            table = compare(
                with_settings(model, **held, tuning=None), part, n_seeds=1, max_samples=size, verbose=verbose
            )
    except ValueError as error:
        yield page.paragraph(f"These samples allow no comparison. {error}")
        return
    yield page.paragraph(
        f"Small fits on {table.attrs['n_train']:,} of these samples, with landmarks and without, compared on "
        f"{table.attrs['n_test']:,} others. A correlation of 1 means that the landmarks lose nothing; the smallest "
        "canonical one is low if any predictor is mostly noise. The scores (accuracy or R squared) are those of the "
        "small fits, not of your model."
    )
    yield page.picture(plots.plot_comparison(table, ax=new_axes(WIDTH, 3.2)), "Agreement with exact mode")


def _settings(about: dict[str, Any]) -> Iterator[str]:
    chosen = {name: about[name] for name in ("form", "solver", "exact", "seed")} | about["settings"]
    yield page.heading("Settings")
    yield page.table(
        ["setting", "value", "meaning"],
        ([name, setting_text(value), MEANINGS.get(name, "")] for name, value in chosen.items()),
    )
    yield page.paragraph(f"Written by ntsdr_scale {__version__}.")
