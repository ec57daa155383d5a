"""The page as a whole, and the files."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ntsdr_scale import __version__
from ntsdr_scale._runtime.imports import require
from ntsdr_scale.estimators.base import Samples, StreamingEstimator
from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.evaluation.wording import counted
from ntsdr_scale.report import page
from ntsdr_scale.report.findings.survey import ReportData
from ntsdr_scale.report.sections.inside import inside_section
from ntsdr_scale.report.sections.mistakes import mistakes_section, write_wrong_labels
from ntsdr_scale.report.sections.standing import ScoreValidity
from ntsdr_scale.report.sections.trust import trust_section
from ntsdr_scale.report.sections.uses import uses_section
from ntsdr_scale.storage.output import StrPath, staged
from ntsdr_scale.workflows.inputs import check_output, check_suffix, open_inputs, with_settings

READINGS = {
    ("row", "column"): "small patches of each picture, and where they lie",
    ("slice", "row", "column"): "small cubes of each volume, and where they lie",
    ("time",): "short stretches of each series, and when they come",
    ("channel", "band"): "how strongly the channels oscillate, alone and together",
    ("component",): "the few strongest components of each sample",
}


def write_report(
    model: StreamingEstimator | StrPath,
    X: Samples,
    path: StrPath,
    *,
    comparison: bool = False,
    wrong_labels: StrPath | None = None,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
    memory_limit: int | str | None = None,
    verbose: bool = False,
) -> dict[str, Any]:
    """Write a self-contained page on how good a model is and what it uses. ``model`` is an estimator or its path.

    The scores and the mistakes cover all of X, streamed; the rest shows a bounded sample. ``wrong_labels`` is a CSV
    file for the samples whose labels the model doubts most. With ``comparison``, small fits on some of X set landmarks
    against exact mode. Returns the paths, the number of samples, their scores, whether the model was fitted on them,
    and its own held-out score.
    """
    check_suffix(path, ".html", ".htm")
    require("matplotlib", "plot")
    inputs = open_inputs(model, X, storage_options, memory_limit, verbose)
    target = check_output(path, kind=None, overwrite=overwrite, inputs=inputs.paths)
    scored, table = inputs.data.y is not None and isinstance(inputs.model, Predictor), None
    if wrong_labels is not None:
        check_suffix(wrong_labels, ".csv")
        if not scored:
            raise ValueError(
                "Wrong labels can be found only with labelled samples and a model that predicts. "
                "Give those, or do not ask for the table."
            )
        table = check_output(wrong_labels, kind=None, overwrite=overwrite, inputs=inputs.paths)
    survey = ReportData(with_settings(inputs.model, verbose=False), inputs.data, inputs.model)
    standing = ScoreValidity.of(survey, scored)
    parts = [
        page.paragraph(_summary(survey)),
        *trust_section(survey, standing),
        *uses_section(survey, standing),
        *(mistakes_section(survey, standing) if scored else ()),
        *inside_section(survey, comparison, verbose),
        page.paragraph(f"Written by ntsdr_scale {__version__}."),
    ]
    names = " on ".join(Path(each).name for each in inputs.paths)
    text = page.page(f"NTSDR report: {names}" if names else "NTSDR report", parts)
    with ExitStack() as drafts:  # neither file appears unless both are whole
        draft = drafts.enter_context(staged(target, kind=None, overwrite=overwrite))
        draft.write_text(text, encoding="utf-8", errors="replace")
        if table:
            write_wrong_labels(survey, drafts.enter_context(staged(table, kind=None, overwrite=overwrite)))
    return {
        "path": str(target),
        "n_samples": len(survey.data),
        "scores": standing.here["scores"] if standing.here else {},
        "fitted_on_these": standing.fitted_on_these,
        "held_out": survey.model.held_out_,
        "wrong_labels": table and str(table),
    }


def _summary(survey: ReportData) -> str:
    model = survey.model
    reading = READINGS.get(model.feature_map_.evidence_axes, "each sample")
    count = len(model.spectrum_)
    numbers = "one number, its predictor" if count == 1 else f"{count:,} numbers, its predictors"
    aim = f"tell {counted(len(model.classes_), 'class')} apart" if survey.has_classes else "follow a numeric response"
    return (
        f"The model looks at {reading}. It reduces the {' x '.join(map(str, model.sample_shape_))} values to "
        f"{numbers}, chosen to {aim}. It was fitted on "
        f"{counted(model.n_samples_seen_, 'sample')}, and is shown here on {len(survey.data):,}."
    )
