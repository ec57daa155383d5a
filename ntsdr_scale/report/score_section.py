"""The report's first section: the verdict and the scores, with those that can be quoted first."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.evaluation.scores import ClassificationMetrics
from ntsdr_scale.evaluation.wording import (
    SCORE_NAMES,
    UNUSUAL_NOVELTY,
    counted,
    has_many_unusual,
    listed,
    score_text,
    shown_scores,
)
from ntsdr_scale.report import page, score_plots
from ntsdr_scale.report.data import ReportData
from ntsdr_scale.report.drawing import shortened
from ntsdr_scale.report.page import Html, plot_panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Summary = dict[str, Any]  # as ``MetricAccumulator.summary`` returns it

MAX_MATRIX_SIDE = 20
MAX_CONFUSIONS = 12
MAX_TARGETS = 4
MAX_RECORDINGS = 3
MIN_RECORDING_EPOCHS = 10


@dataclass(frozen=True)
class ScoreValidity:
    """Which of a model's scores are unbiased."""

    here: Summary | None  # of the model itself, on the report's samples
    held_out: Summary | None  # stored in the model by ``ntsdr fit``
    out_of_fold: Summary | None  # on the report's samples, if they are the training samples
    is_training_data: bool
    may_be_training_data: bool  # a model of release 0.1.0 knows only the number of its samples
    is_cross_fitted: bool

    @staticmethod
    def of(data: ReportData) -> "ScoreValidity":
        model = data.model
        is_cross_fitted = data.cross_fitted is not None
        return ScoreValidity(
            here=data.score_report.summary() if data.is_scored else None,
            held_out=model.held_out_ if model.held_out_ and model.held_out_.get("scores") else None,
            out_of_fold=data.outcomes.metrics.summary() if data.is_scored and is_cross_fitted else None,
            is_training_data=data.is_training_data,
            may_be_training_data=not model.knows_training_data_ and len(data.collection) == model.n_samples_seen_,
            is_cross_fitted=is_cross_fitted,
        )

    @property
    def quoted(self) -> Summary | None:
        """The scores that decide the verdict."""
        if self.here and not self.bias:
            return self.here
        return self.held_out or self.out_of_fold

    @property
    def bias(self) -> str:
        """The mark on the model's own scores on the report's samples."""
        if self.is_training_data:
            return "not held out"
        return "perhaps not held out" if self.may_be_training_data else ""

    @property
    def tag(self) -> str:
        """The mark on the plots and the mistakes."""
        return "out of fold" if self.is_cross_fitted else self.bias


def scores_section(data: ReportData, validity: ScoreValidity) -> Iterator[Html]:
    """Yield the section's parts."""
    yield page.heading("Can it be trusted?")
    if validity.quoted:
        yield _verdict(data, validity.quoted)
    elif validity.here:
        reason = (data.model.held_out_ or {}).get("note", "")
        yield page.notice(
            f"This page cannot say, since the model keeps no held-out score. {reason} "
            "Report on other samples, or run `ntsdr evaluate` on these.",
            "warning",
        )
    yield from _unusual_notice(data)
    blocks = [_scores_here(data, validity), _held_out_scores(validity)]
    for block in blocks if validity.here and not validity.bias else reversed(blocks):
        yield from block
    if validity.out_of_fold:
        yield page.subheading("On the same samples", validity.tag)
        yield from _cards(validity.out_of_fold)
        yield page.paragraph(
            "Here and below, each sample is predicted by the model solved again without its fold. "
            "The settings were chosen on all the samples, so these scores may still be a little optimistic."
        )
    if validity.here:
        yield page.panels(_score_panels(data, validity.tag))
        if isinstance(data.outcomes.metrics, ClassificationMetrics):
            yield _class_table(data.outcomes.metrics, validity.tag)
    if isinstance(data.model, Predictor):
        yield page.panels(_recording_panels(data, validity.tag))


def _verdict(data: ReportData, summary: Summary) -> Html:
    """The verdict is green only if the model beats chance and recognizes every class at least once."""
    text = summary["verdict"]
    if not summary["better_than_chance"]:
        return page.notice(text, "plain" if summary["better_than_chance"] is None else "warning")
    if data.is_scored and isinstance(data.outcomes.metrics, ClassificationMetrics):
        recalls = data.outcomes.metrics.by_class()["recall"]
        missed = list(recalls.index[recalls == 0])
        if 0 < recalls.min() < 1:
            text += f" It is weakest on “{shortened(recalls.idxmin())}”, of which it recognizes {recalls.min():.1%}."
    else:
        missed = [name for name, (_, predicted) in summary.get("rarely_predicted", {}).items() if not predicted]
    if missed:
        names = listed((f"“{shortened(name)}”" for name in missed), 5)
        text += f" But it never recognizes {names}. If a class is rare, try `--class-weight balanced`."
    return page.notice(text, "warning" if missed else "good")


def _held_out_scores(validity: ScoreValidity) -> Iterator[Html]:
    if validity.held_out:
        yield page.subheading("Held-out score, from the fit")
        yield from _cards(validity.held_out)
        yield page.paragraph(validity.held_out.get("note", ""))


def _scores_here(data: ReportData, validity: ScoreValidity) -> Iterator[Html]:
    if validity.here is None:
        cause = "These samples have no labels" if data.collection.y is None else "This model does not predict"
        yield page.paragraph(f"{cause}, so there are no scores on these samples.")
        return
    yield page.subheading(f"On these {counted(len(data.collection), 'sample')}", validity.bias)
    yield from _cards(validity.here, faint=bool(validity.bias))
    if validity.is_training_data:
        which = "these samples" if len(data.collection) == data.model.n_samples_seen_ else "some or all of these"
        text = f"The model was fitted on {which}, so these scores are optimistic. Do not quote them."
    elif validity.may_be_training_data:
        text = "The model was fitted on just as many samples. If they are the same, these scores are optimistic."
    else:
        text = "This is not the training store."
        if data.collection.groups is not None:
            text += " The scores hold for new groups only if the fit saw none of these groups."
    if np.prod(data.model.response_shape_) > 1:
        text += " Each score is the mean over the responses."
    yield page.paragraph(text)


def _cards(summary: Summary, faint: bool = False) -> Iterator[Html]:
    """Yield the scores that suit the task, then any with one prediction per group, then the notes."""
    cards = []
    for name in shown_scores(summary):
        card = [SCORE_NAMES[name], score_text(name, summary["scores"][name])]
        bounds = summary["intervals"].get(name) or [None]
        if None not in bounds and not faint:
            card.append("95%: " + " to ".join(score_text(name, bound) for bound in bounds))
        if (chance := summary["chance"].get(name)) is not None:
            card.append(f"chance: {score_text(name, chance)}")
        cards.append(card)
    yield page.cards(cards, faint)
    if faint:
        return
    if pooled := summary.get("group_scores"):
        yield page.paragraph("With one pooled prediction per group:")
        yield from _cards(pooled)
    yield from (page.notice(note, "plain") for note in summary.get("notes", ()))


def _score_panels(data: ReportData, tag: str) -> Iterator[Html]:
    def panel(title: str, text: str, plot: Callable[..., "Axes"], n_rows: int = 10, **options: Any) -> Html:
        height = 1.0 + 0.2 * min(n_rows, score_plots.MAX_SCORE_ROWS)
        return plot_panel(title, text, plot, data, height=height, tag=tag, **options)

    metrics = data.outcomes.metrics
    if isinstance(metrics, ClassificationMetrics):
        text = "The share of each class that the model gets right, with a 95% interval. Chance is blind guessing."
        yield panel("By class", text, score_plots.plot_class_scores, len(metrics.names))
        yield _confusion_panel(metrics, tag)
        text = "Samples of a class found, against false alarms, as the threshold moves. The diagonal is chance."
        yield panel("ROC", text, score_plots.plot_roc)
        text = "How many alarms are true, against how much of a class is found. For a rare class, go by this curve."
        yield panel("Precision and recall", text, score_plots.plot_precision_recall)
        text = "On the diagonal, the model's probabilities mean what they say: 80% comes true four times in five."
        yield panel("Calibration", text, score_plots.plot_calibration)
    else:
        n_targets = data.predictions.shape[1]
        for target in range(min(n_targets, MAX_TARGETS)):
            which = f", response {target + 1} of {n_targets}" if n_targets > 1 else ""
            text = "A good fit keeps close to the diagonal."
            yield panel(f"Predicted against true{which}", text, score_plots.plot_predictions, target=target)
            text = "A good fit leaves a narrow, even band around zero."
            yield panel(f"Residuals{which}", text, score_plots.plot_residuals, target=target)
    if (n_groups := len(metrics.by_group())) > 1:
        text = "A good score overall can hide groups, such as subjects, for which the model fails."
        yield panel("By group", text, score_plots.plot_group_scores, n_groups)


def _unusual_notice(data: ReportData) -> Iterator[Html]:
    if data.novelty is not None and not data.is_training_data:
        count = int(np.sum(data.novelty > UNUSUAL_NOVELTY))
        if has_many_unusual(count, len(data.rows)):
            yield page.notice(
                f"{count / len(data.rows):.0%} of these samples are unlike the training samples, where 1% would be "
                "ordinary. Predictions for those may be wrong, however confident. "
                "`ntsdr predict --novelty` marks them.",
                "warning",
            )


def _recording_panels(data: ReportData, tag: str) -> Iterator[Html]:
    recordings = score_plots.first_recordings(data.collection, MAX_RECORDINGS)
    for name, rows in recordings.items():
        if len(rows) >= MIN_RECORDING_EPOCHS:
            title = shortened(f"Along the recording {name}", 100)
            text = "The prediction for each epoch, at its time. `ntsdr predict --onsets` saves them for all recordings."
            plot = score_plots.plot_along_recording
            yield plot_panel(title, text, plot, data, height=2.2, tag=tag, wide=True, recording=name)


def _confusion_panel(metrics: ClassificationMetrics, tag: str) -> Html:
    counts = metrics.confusion
    names = [*metrics.names, "(a label new to the model)"]
    if len(metrics.names) <= MAX_MATRIX_SIDE:
        n_rows = len(names) if counts[-1].any() else len(metrics.names)
        matrix = page.matrix("true \\ predicted", names[:n_rows], metrics.names, counts[:n_rows])
        return page.panel("Confusion matrix", "A row for each true class, a column for each prediction.", matrix, tag)
    true, predicted = np.nonzero(counts)
    wrong = np.flatnonzero(true != predicted)
    rows = []
    for index in wrong[np.argsort(-counts[true[wrong], predicted[wrong]], kind="stable")[:MAX_CONFUSIONS]]:
        count = counts[true[index], predicted[index]]
        share = count / counts[true[index]].sum()
        rows.append([names[true[index]], names[predicted[index]], f"{count:,}", f"{share:.0%}"])
    text = f"The most frequent confusions among the {len(metrics.names):,} classes."
    return page.panel("Confusions", text, page.table(["true class", "predicted", "samples", "of the class"], rows), tag)


def _class_table(metrics: ClassificationMetrics, tag: str) -> Html:
    def number(value: float) -> str:
        return "-" if np.isnan(value) else f"{value:.3f}"

    table = metrics.by_class()
    extras = {"precision": "precision", "f1": "F1", "auc": "AUC", "average_precision": "average precision"}
    rows = []
    for name, row in table.iterrows():
        interval = "-" if np.isnan(row["low"]) else f"{row['low']:.3f} to {row['high']:.3f}"
        scores = [number(row[column]) for column in extras]
        rows.append([str(name), f"{row['n_samples']:,.0f}", number(row["recall"]), interval, *scores])
    title = f"The table of all {len(table):,} classes" + (f" ({tag})" if tag else "")
    return page.collapsed(title, [page.table(["class", "samples", "recall", "95% interval", *extras.values()], rows)])
