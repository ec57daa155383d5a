"""What ``evaluate`` and ``score_model`` return."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ntsdr_scale.arrays import Array
from ntsdr_scale.evaluation.permutations import NullScores, best_of_probes, p_value
from ntsdr_scale.evaluation.scores import MetricAccumulator
from ntsdr_scale.evaluation.verdict import summarize
from ntsdr_scale.evaluation.wording import label_texts, numbered, score_lines
from ntsdr_scale.sources.collection import Collection
from ntsdr_scale.sources.values import class_labels, responses


@dataclass(frozen=True, eq=False)
class OutOfFold:
    """Each sample's prediction by the model that did not see it."""

    data: Collection
    folds: Array
    classes: Array | None
    blocks: Callable[[], Iterable[tuple[slice, Array]]]  # as ``predict_blocks`` yields them

    def tables(self) -> Iterator[pd.DataFrame]:
        """Yield the rows of ``Evaluation.predictions`` a block at a time.

        Yields
        ------
        table : DataFrame
            Consecutive samples, indexed by their row numbers.
        """
        data = self.data
        assert data.y is not None
        for rows, block in self.blocks():
            index = range(rows.start, rows.stop)
            columns: dict[str, Any] = {}
            columns["id"] = np.array(index) if data.ids is None else data.ids.read(rows.start, rows.stop).tolist()
            if data.groups is not None:
                columns["group"] = class_labels(data.groups.read(rows.start, rows.stop), index, data.groups.name)
            columns["fold"] = self.folds[rows].astype(int)
            y = responses(data.y.read(rows.start, rows.stop), index, data.y.name, self.classes is not None)
            if self.classes is None:
                names = numbered("truth", y.shape[1]) + numbered("prediction", y.shape[1])
                values = [*y.T, *block.T]
            else:
                predicted = self.classes[block.argmax(axis=1)]
                if (is_missing := np.isnan(block[:, 0])).any():
                    predicted = predicted.astype(object)
                    predicted[is_missing] = None
                names = ["truth", "prediction", *(f"probability_{name}" for name in label_texts(self.classes))]
                values = [y, predicted, *np.exp(block).T]
            yield pd.DataFrame(columns | dict(zip(names, values, strict=True)), index)


class ScoreReport:
    """The scores of some predictions, as ``score_model`` returns them. Printing it shows those that suit the task.

    Attributes
    ----------
    scores : DataFrame
        A row per metric: its ``value``, the 95% interval from ``low`` to ``high``, its ``chance`` level and
        ``p_value``, which is NaN without permutations.
    group_scores : DataFrame
        The same with one pooled prediction per group. It is empty unless the response belongs to the group.
    by_group, by_class : DataFrame
        A row per group, and a row per class; empty where there are none.
    n_samples : int
        The number of samples that were scored.
    n_duplicates : int or None
        For ``score_model``, how many of them are copies of training samples; for ``evaluate``, how many are copies
        of other samples. None if they were not looked for.
    notes : list of str
        What was done to prevent leaks, and anything that may make the scores misleading.
    """

    def __init__(
        self,
        accumulator: MetricAccumulator,
        notes: Sequence[str] = (),
        n_duplicates: int | None = None,
        null: NullScores | None = None,
        groups_held_out: bool = True,
    ):
        null = null or NullScores({}, {})
        self.scores = _with_p_values(accumulator.table(), null.samples)
        pooled = accumulator.pooled()
        self.group_scores = self.scores.iloc[:0] if pooled is None else _with_p_values(pooled.table(), null.groups)
        self.by_group = accumulator.by_group()
        self.by_class = accumulator.by_class()
        self.n_samples = accumulator.n_samples
        self.n_duplicates = n_duplicates
        self.notes = [*notes, *filter(None, [null.note])]
        if accumulator.pooling_too_large:
            self.notes.append("Groups and classes are too many to pool the predictions, so group_scores is empty.")
        self._n_permutations = max((each.shape[1] - 1 for each in null.samples.values()), default=0)
        self._groups_held_out = groups_held_out

    def summary(self) -> dict[str, Any]:
        """Return the scores as JSON values.

        Returns
        -------
        summary : dict
            "scores", "intervals", "chance" and, after permutations, "p_values", each by metric. "shown" lists the
            metrics that suit the task. "better_than_chance" is True, False or None, and "verdict" says why. "notes"
            repeats the attribute, and "group_scores", where there are any, is a summary of the same form.
        """
        found = summarize(self.scores, self._n_permutations, groups_held_out=self._groups_held_out)
        if len(self.group_scores):
            found["group_scores"] = summarize(self.group_scores, self._n_permutations)
        return found | {"notes": list(self.notes)}

    def __repr__(self) -> str:
        return "\n".join(score_lines(self.summary()))


class Evaluation(ScoreReport):
    """The result of a cross-validation. Printing it shows the scores that suit the task, with a verdict.

    Attributes
    ----------
    scores, group_scores, by_group, by_class, n_samples, n_duplicates, notes
        As in ``ScoreReport``.
    predictions : DataFrame
        A row per sample: its id, group, fold, truth, prediction and probabilities.
    n_folds : int
        The number of folds that were scored.
    fold_params : DataFrame
        A row per fold, or with ``within_groups`` per group and fold: the settings that its own search chose.
    null_scores : DataFrame
        A row per permutation: the scores that the permuted labels reached.
    """

    def __init__(
        self,
        accumulator: MetricAccumulator,
        out_of_fold: OutOfFold,
        fold_params: pd.DataFrame,
        null: NullScores,
        notes: Sequence[str],
        n_duplicates: int | None,
        groups_held_out: bool,
    ):
        super().__init__(accumulator, notes, n_duplicates, null, groups_held_out)
        self.out_of_fold = out_of_fold
        self.fold_params = fold_params
        self.n_folds = fold_params.index.get_level_values("fold").nunique()
        tested = [name for name in self.scores.index if name in null.samples]
        self.null_scores = pd.DataFrame({name: best_of_probes(name, null.samples[name])[1:] for name in tested})

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """A row per sample, in order. For a large collection they are computed again, when first asked for."""
        return pd.concat(self.out_of_fold.tables())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in what a pickle of release 0.2.0 lacks."""
        defaults = {"group_scores": state["scores"].iloc[:0], "notes": [], "_groups_held_out": True}
        vars(self).update(defaults | {"_n_permutations": len(state["null_scores"])} | state)


def _with_p_values(table: pd.DataFrame, null: dict[str, Array]) -> pd.DataFrame:
    values = table["value"].items()
    return table.assign(
        p_value=[p_value(name, value, null[name]) if name in null else np.nan for name, value in values]
    )
