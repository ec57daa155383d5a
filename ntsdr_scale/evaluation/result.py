"""What ``evaluate`` returns."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ntsdr_scale.arrays import Array
from ntsdr_scale.evaluation.scores import ClassificationMetrics, MetricAccumulator, summarise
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
        """Yield the rows of ``Evaluation.predictions`` a block at a time."""
        data = self.data
        assert data.y is not None
        for rows, block in self.blocks():
            index, columns = range(rows.start, rows.stop), {}
            columns["id"] = np.array(index) if data.ids is None else data.ids.read(rows.start, rows.stop).tolist()
            if data.groups is not None:
                columns["group"] = class_labels(data.groups.read(rows.start, rows.stop), index, data.groups.name)
            columns["fold"] = self.folds[rows].astype(int)
            y = responses(data.y.read(rows.start, rows.stop), index, data.y.name, self.classes is not None)
            if self.classes is None:
                names = numbered("truth", y.shape[1]) + numbered("prediction", y.shape[1])
                values = [*y.T, *block.T]
            else:
                names = ["truth", "prediction", *(f"probability_{name}" for name in label_texts(self.classes))]
                values = [y, self.classes[block.argmax(axis=1)], *np.exp(block).T]
            yield pd.DataFrame(columns | dict(zip(names, values, strict=True)), index)


class Evaluation:
    """The result of a cross-validation.

    Attributes
    ----------
    scores : DataFrame
        A row a metric: its ``value``, the 95% interval from ``low`` to ``high``, its ``chance`` level and ``p_value``.
    by_group, by_class : DataFrame
        A row a group, and a row a class; empty where there are none.
    fold_params : DataFrame
        A row a fold: the settings that its own search chose.
    null_scores : DataFrame
        A row a permutation: the scores that shuffled labels reached.
    """

    def __init__(
        self,
        tally: MetricAccumulator,
        out_of_fold: OutOfFold,
        fold_params: pd.DataFrame,
        null: pd.DataFrame,
        p_values: pd.Series,
    ):
        self.scores = tally.table().assign(p_value=p_values)
        self.by_group = tally.by_group()
        self.by_class = tally.by_class() if isinstance(tally, ClassificationMetrics) else pd.DataFrame()
        self.fold_params, self.null_scores, self.out_of_fold = fold_params, null, out_of_fold

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """A row a sample, in order. For a large collection they are computed again, when first asked for."""
        return pd.concat(self.out_of_fold.tables())

    def summary(self) -> dict[str, Any]:
        """Return the scores as JSON values, with a verdict on whether the model beats chance."""
        return summarise(self.scores, len(self.null_scores))

    def __repr__(self) -> str:
        return "\n".join(score_lines(self.summary()))
