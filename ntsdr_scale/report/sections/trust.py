"""The section of scores: first the one that can be believed."""

from collections.abc import Iterator

import numpy as np

from ntsdr_scale.evaluation.scores import ClassificationMetrics
from ntsdr_scale.evaluation.wording import SCORE_NAMES, counted, score_text
from ntsdr_scale.report import page, plots
from ntsdr_scale.report.drawing import shortened
from ntsdr_scale.report.findings.survey import ReportData
from ntsdr_scale.report.page import Html, Tone
from ntsdr_scale.report.plots.scores import MAX_ROWS
from ntsdr_scale.report.sections.panels import plot_panel
from ntsdr_scale.report.sections.standing import ScoreValidity, Summary

LARGEST_MATRIX, MAX_CONFUSIONS, MAX_TARGETS = 20, 12, 4
TONES: dict[bool | None, Tone] = {True: "good", False: "warning", None: "plain"}


def trust_section(survey: ReportData, standing: ScoreValidity) -> Iterator[Html]:
    yield page.heading("Can it be trusted?")
    if standing.fair:
        weakest = _weakest(survey) if standing.fair is standing.here and standing.fair["better_than_chance"] else ""
        yield page.notice(standing.fair["verdict"] + weakest, TONES[standing.fair["better_than_chance"]])
    elif standing.here:
        reason = (survey.model.held_out_ or {}).get("note", "")
        yield page.notice(
            f"This page cannot say, since the model keeps no held-out score. {reason} "
            "Report on other samples, or run `ntsdr evaluate` on these.",
            "warning",
        )
    blocks = [_here(survey, standing), _held_out(standing)]
    for block in reversed(blocks) if standing.fair is standing.held_out else blocks:
        yield from block
    if standing.here:
        yield page.panels(_panels(survey, standing.tag))


def _weakest(survey: ReportData) -> str:
    tally = survey.outcomes.tally
    if not isinstance(tally, ClassificationMetrics) or (recalls := tally.by_class()["recall"]).min() == 1:
        return ""
    return f" It is weakest on “{shortened(recalls.idxmin())}”, of which it recognises {recalls.min():.1%}."


def _held_out(standing: ScoreValidity) -> Iterator[Html]:
    if standing.held_out:
        yield page.subheading("Held-out score, from the fit")
        yield _cards(standing.held_out)
        yield page.paragraph(standing.held_out.get("note", ""))


def _here(survey: ReportData, standing: ScoreValidity) -> Iterator[Html]:
    if standing.here is None:
        cause = "These samples have no labels" if survey.data.y is None else "This model does not predict"
        yield page.paragraph(f"{cause}, so there are no scores on these samples.")
        return
    these = counted(len(survey.data), "sample")
    yield page.subheading(f"On these {these}", standing.tag)
    yield _cards(standing.here, faint=bool(standing.tag))
    if standing.fitted_on_these:
        which = "these samples" if standing.as_many else "some of these samples, or all"
        text = f"The model was fitted on {which}, so these scores and the plots below flatter it. Do not quote them."
    elif standing.as_many:
        text = "The model was fitted on just as many samples. If they are the same, these scores and plots flatter it."
    else:
        apart = "them nor their groups" if survey.data.groups is not None else "them nor copies of them"
        text = f"This is not the training store. The scores are fair if the fit saw neither {apart}."
    several = " Each score is the mean over the responses." if np.prod(survey.model.response_shape_) > 1 else ""
    yield page.paragraph(text + several)


def _cards(summary: Summary, faint: bool = False) -> Html:
    cards = []
    for name, value in summary["scores"].items():
        ends, chance = summary["intervals"].get(name) or [None], summary["chance"].get(name)
        notes = [] if None in ends or faint else ["95%: " + " to ".join(score_text(name, end) for end in ends)]
        notes += [] if chance is None else [f"chance: {score_text(name, chance)}"]
        cards.append([SCORE_NAMES[name], "unknown" if value is None else score_text(name, value), *notes])
    return page.cards(cards, faint)


def _panels(survey: ReportData, tag: str) -> Iterator[Html]:
    tally = survey.outcomes.tally
    if isinstance(tally, ClassificationMetrics):
        text = "The share of each class that the model gets right, with a 95% interval. Chance is blind guessing."
        height = _height(len(tally.names))
        yield plot_panel("By class", text, plots.plot_class_scores, survey, height=height, tag=tag)
        yield _confusion(tally, tag)
        text = "Samples of a class found, against false alarms, as the threshold moves. The diagonal is chance."
        yield plot_panel("ROC", text, plots.plot_roc, survey, tag=tag)
        text = "On the diagonal, the model's probabilities mean what they say: 80% comes true four times in five."
        yield plot_panel("Calibration", text, plots.plot_calibration, survey, tag=tag)
    else:
        targets = survey.scores[0].shape[1]
        for target in range(min(targets, MAX_TARGETS)):
            title = f"Residuals of response {target + 1} of {targets}" if targets > 1 else "Residuals"
            text = "A good fit leaves a narrow, even band around zero."
            yield plot_panel(title, text, plots.plot_residuals, survey, tag=tag, target=target)
    if (n_groups := len(tally.by_group())) > 1:
        text = "A good score overall can hide groups, such as subjects, for which the model fails."
        yield plot_panel("By group", text, plots.plot_group_scores, survey, height=_height(n_groups), tag=tag)


def _height(rows: int) -> float:
    return 1.0 + 0.2 * min(rows, MAX_ROWS)


def _confusion(tally: ClassificationMetrics, tag: str) -> Html:
    counts, names = tally.confusion, [*tally.names, "(a label new to the model)"]
    if len(tally.names) <= LARGEST_MATRIX:
        rows = len(names) if counts[-1].any() else len(tally.names)
        matrix = page.matrix("true \\ predicted", names[:rows], tally.names, counts[:rows])
        return page.panel(
            "What is taken for what", "A row for each true class, a column for each prediction.", matrix, tag
        )
    pairs = np.argwhere(counts * ~np.eye(*counts.shape, dtype=bool))
    worst = pairs[np.argsort(-counts[tuple(pairs.T)], kind="stable")[:MAX_CONFUSIONS]]
    table = page.table(
        ["true class", "predicted", "samples", "of the class"],
        (
            [names[true], names[said], f"{counts[true, said]:,}", f"{counts[true, said] / counts[true].sum():.0%}"]
            for true, said in worst
        ),
    )
    text = f"The most frequent confusions among the {len(tally.names):,} classes."
    return page.panel("What is taken for what", text, table, tag)
