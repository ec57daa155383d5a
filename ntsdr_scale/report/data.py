"""A model with the samples that it is shown on, and the choice of examples among them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ntsdr_scale.arrays import Array, row_slices
from ntsdr_scale.engine.folds import CrossFitted
from ntsdr_scale.estimators.base import Column, Samples, StreamingEstimator
from ntsdr_scale.estimators.predictors import Predictor
from ntsdr_scale.evaluation.held_out import score_model
from ntsdr_scale.evaluation.result import ScoreReport
from ntsdr_scale.evaluation.scores import check_response_width
from ntsdr_scale.evaluation.validation import cross_fit
from ntsdr_scale.evaluation.wording import label_texts
from ntsdr_scale.report.appearance import Appearance, Example, LabeledAxis, TileRenderer
from ntsdr_scale.report.evidence import Evidence
from ntsdr_scale.report.outcomes import Outcomes, class_columns, gather_outcomes
from ntsdr_scale.sources.collection import Collection, as_collection, spread_rows, take_rows
from ntsdr_scale.sources.values import real_numbers, responses
from ntsdr_scale.tuning.options import parse_memory

Reduction = Callable[[Array], Array]

# The subset that is held in memory.
MIN_ROWS = 4
MAX_ROWS = 4000
MAX_BYTES = 2**26
MEMORY_FRACTION = 1 / 8
READ_VALUES = 2**22
TYPICAL_NOVELTY_QUANTILE = 0.75  # the most confident samples of a class are often its oddest


@dataclass(frozen=True, eq=False)
class Strata:
    """The samples in sets that can be compared: their classes, or the thirds of a number."""

    codes: Array  # (n,)
    names: list[str]
    title: str

    @staticmethod
    def of_classes(labels: Array, title: str) -> "Strata":
        classes, codes = np.unique(labels, return_inverse=True)
        return Strata(codes, label_texts(classes), title)

    @staticmethod
    def of_thirds(values: Array, name: str) -> "Strata":
        low, high = np.quantile(values, [1 / 3, 2 / 3])
        thirds, codes = np.unique((values > low).astype(int) + (values > high), return_inverse=True)
        return Strata(codes, [("low", "middle", "high")[index] for index in thirds], f"third of the {name}")

    def largest(self, count: int) -> list[int]:
        """Return the codes of the ``count`` largest strata, in their own order."""
        return sorted(np.argsort(-np.bincount(self.codes), kind="stable")[:count].tolist())


class ReportData:
    """A fitted model and a collection. Each quantity is computed once, when a plot first asks for it.

    ``collection`` is only streamed. ``subset`` is a bounded part of it in memory, and the arrays here have its rows.

    Parameters
    ----------
    model : fitted estimator
    collection : Collection
        The samples, as ``model.new_samples`` returns them.
    streaming_model : fitted estimator, default=None
        The same model with the settings for a pass over the whole collection, such as showing progress.
    """

    def __init__(
        self, model: StreamingEstimator, collection: Collection, streaming_model: StreamingEstimator | None = None
    ):
        self.model = model
        self.collection = collection
        self._streaming_model = streaming_model or model

    @staticmethod
    def of(model: StreamingEstimator, X: Samples, y: Column = None) -> "ReportData":
        """X may be a ``ReportData`` already, so that the plots of a page share their work."""
        return X if isinstance(X, ReportData) else ReportData(model, model.new_samples(X, y))

    @property
    def verbose(self) -> bool:
        """Whether long steps show their progress."""
        return bool(self._streaming_model.reducer_params()["verbose"])

    @cached_property
    def rows(self) -> Array:
        """The rows of ``subset`` in the collection."""
        limit = parse_memory(self.model.reducer_params()["memory_limit"])
        n_bytes = min(MAX_BYTES, int(limit * MEMORY_FRACTION)) if limit else MAX_BYTES
        n_rows = int(np.clip(n_bytes // self.collection.X.row_bytes, MIN_ROWS, MAX_ROWS))
        return spread_rows(self.collection, n_rows, n_bytes, 0)

    @cached_property
    def subset(self) -> Collection:
        return take_rows(self.collection, self.rows)

    @cached_property
    def samples(self) -> Array:
        return real_numbers(self.subset.X.array, self.rows, self.collection.X.name)

    @cached_property
    def y(self) -> Array | None:
        """Labels (n,), or numbers (n, n_targets)."""
        return self.y_at(self.rows)

    @property
    def has_classes(self) -> bool:
        return hasattr(self.model, "classes_")

    @cached_property
    def class_names(self) -> list[str]:
        """Empty for a continuous response."""
        return label_texts(self.model.classes_) if self.has_classes else []

    @property
    def is_scored(self) -> bool:
        """Whether the model predicts and the samples have labels."""
        return isinstance(self.model, Predictor) and self.collection.y is not None

    @cached_property
    def is_training_data(self) -> bool:
        return self.model.was_fitted_on(self.collection)

    @cached_property
    def appearance(self) -> Appearance:
        return Appearance.of(self.model, self.samples.dtype)

    @cached_property
    def renderer(self) -> TileRenderer:
        return TileRenderer.fit(self.appearance.kind, self.samples)

    @cached_property
    def bands(self) -> LabeledAxis:
        """The frequency bands of a model of band power."""
        bands = self.model.params_.get("bands", "all")
        unit = " Hz" if self.appearance.spec.sampling_rate else ""
        names = ["all frequencies"] if isinstance(bands, str) else [f"{low:g}-{high:g}{unit}" for low, high in bands]
        return LabeledAxis(len(names), "band", names)

    @cached_property
    def predictor_order(self) -> Array:
        """The columns of ``predictors``, the one that explains most first."""
        return np.argsort(-self.model.spectrum_, kind="stable")

    @cached_property
    def cross_fitted(self) -> CrossFitted | None:
        """For labeled training samples, the model solved again without each fold; None where that cannot be done.

        In-sample predictors separate even random labels, and hide the wrong labels that the model has learned.
        """
        if self.collection.y is None or not self.is_training_data:
            return None
        try:
            data = as_collection(self.collection, covariates=self.model.covariate_names_ or None)
            fitted = cross_fit(self._streaming_model, data)
        except ValueError:
            return None
        # Its many small passes need no progress bars.
        return replace(fitted, cross=replace(fitted.cross, verbose=False))

    @cached_property
    def predictors(self) -> Array:
        return self.predictors_at(self.rows)

    @cached_property
    def predictions(self) -> Array:
        return self.predictions_at(self.rows)

    @cached_property
    def novelty(self) -> Array | None:
        return np.asarray(self.model.novelty(self.subset)) if self.model.can_score_novelty_ else None

    @cached_property
    def scores(self) -> tuple[Array, list[str]]:
        """What the model decides by, (n, k), and a name for each column."""
        if not isinstance(self.model, Predictor):
            order = self.predictor_order
            return self.predictors[:, order], [f"predictor {index + 1}" for index in order]
        values = self.predictions
        if not self.has_classes:
            return values, [f"prediction {index + 1}" for index in range(values.shape[1])]
        names = [f"the score for “{name}”" for name in self.class_names]
        if len(names) == 2:
            return np.diff(values, axis=1), names[1:]
        return values - values.mean(axis=1, keepdims=True), names

    @cached_property
    def strata(self) -> Strata:
        """Without labels, the model's predictions take their place."""
        if self.y is not None and self.has_classes:
            return Strata.of_classes(self.y, "class")
        if self.y is not None:
            return Strata.of_thirds(self.y[:, 0], "response")
        scores, names = self.scores
        if not isinstance(self.model, Predictor):
            return Strata.of_thirds(scores[:, 0], names[0])
        if self.has_classes:
            return Strata.of_classes(self.model.classes_[self.predictions.argmax(axis=1)], "predicted class")
        return Strata.of_thirds(scores[:, 0], "prediction")

    @cached_property
    def predictor_evidence(self) -> Evidence:
        return Evidence(self.model, self.appearance, self.collection, self.rows, self.samples, of_scores=False)

    @cached_property
    def evidence(self) -> Evidence:
        """The evidence for what the model decides by: its scores or, for a bare reducer, its predictors."""
        if isinstance(self.model, Predictor):
            return Evidence(self.model, self.appearance, self.collection, self.rows, self.samples, of_scores=True)
        return self.predictor_evidence

    @cached_property
    def outcomes(self) -> Outcomes:
        """The result of one pass over the whole collection: for training samples, out of fold."""
        model = self._predictor(self._streaming_model)
        if self.collection.y is None:
            raise ValueError("This needs the true labels. Pass y, or use a store with an array y.")
        check_response_width(model, self.collection)
        blocks = self.cross_fitted.predict_blocks() if self.cross_fitted else model.predict_blocks(self.collection)
        return gather_outcomes(blocks, self.collection, model.classes_ if self.has_classes else None)

    @cached_property
    def score_report(self) -> ScoreReport:
        """The scores of the model itself on the whole collection, as ``ntsdr score`` gives them."""
        return score_model(self._predictor(self._streaming_model), self.collection)

    def predictors_at(self, rows: Array, reduce: Reduction = np.asarray) -> Array:
        """Return the predictors of these sorted rows of the collection: for training samples, out of fold.

        ``reduce`` is applied to each block, so that only a few columns of many need be kept.
        """
        if self.cross_fitted:
            return np.concatenate([reduce(self.cross_fitted.transform(some)) for some in self.batches(rows)])
        return self.applied(self.model.transform_blocks, rows, reduce)

    def predictions_at(self, rows: Array, reduce: Reduction = np.asarray) -> Array:
        """Return log probabilities (n, n_classes) or estimates (n, n_targets), as ``predictors_at`` does."""
        model = self._predictor(self.model)
        if self.cross_fitted:
            return np.concatenate([reduce(self.cross_fitted.predict(some)) for some in self.batches(rows)])
        return self.applied(model.predict_blocks, rows, reduce)

    def applied(
        self, method: Callable[[Collection], Iterable[tuple[slice, Array]]], rows: Array, reduce: Reduction = np.asarray
    ) -> Array:
        """Return the results of a method such as ``transform_blocks`` for these sorted rows of the collection."""
        if self.model.centers_groups_:  # a group's mean takes all of its samples
            blocks = (
                block[rows[(at.start <= rows) & (rows < at.stop)] - at.start] for at, block in method(self.collection)
            )
        elif rows is self.rows:
            blocks = (block for _, block in method(self.subset))
        else:
            blocks = (block for some in self.batches(rows) for _, block in method(take_rows(self.collection, some)))
        return np.concatenate(list(map(reduce, blocks)))

    def table_axes(self, evidence: Array) -> tuple[LabeledAxis, LabeledAxis]:
        """Return the first axis of one sample's evidence, where that is a table, and its other axes as one."""
        feature_map = self.model.feature_map_
        names = [*feature_map.evidence_axes, "part", "part"]
        n_first = len(np.atleast_1d(evidence))
        axes = [LabeledAxis(n_first, names[0]), LabeledAxis(evidence.size // n_first, names[1])]
        for index, axis in enumerate(feature_map.evidence_layout.axes[:2]):
            if axis is not None and self.appearance.axes[axis].length == axes[index].length:
                axes[index] = self.appearance.axes[axis]
        if len(feature_map.parts) == evidence.size:
            axes[0] = LabeledAxis(n_first, names[0], list(feature_map.parts))
        return axes[0], self.bands if feature_map.evidence_layout.of_power else axes[1]

    def batches(self, rows: Array) -> list[Array]:
        """Split rows of the collection into parts that are no larger than ``subset``."""
        return np.split(rows, range(len(self.rows), len(rows), len(self.rows)))

    def y_at(self, rows: Array) -> Array | None:
        """Return the responses of these sorted rows of the collection."""
        y = self.collection.y
        return None if y is None else responses(y.take(rows), rows, y.name, self.has_classes)

    def ids_at(self, rows: Array) -> list[str]:
        """Return the ids of these rows of the collection, or else their numbers."""
        if self.collection.ids is None or not len(rows):
            return label_texts(rows)
        unique, order = np.unique(rows, return_inverse=True)
        return label_texts(self.collection.ids.take(unique)[order])

    def samples_at(self, rows: Array) -> Array:
        unique, order = np.unique(rows, return_inverse=True)
        return real_numbers(self.collection.X.take(unique), unique, self.collection.X.name)[order]

    @staticmethod
    def _predictor(model: StreamingEstimator) -> Predictor:
        if not isinstance(model, Predictor):
            raise TypeError(
                f"The model is a {type(model).__name__}, which transforms but does not predict. "
                "Give an NTSDRClassifier or an NTSDRRegressor."
            )
        return model


@dataclass(frozen=True, eq=False)
class GalleryRow:
    title: str
    examples: list[Example]


def typical_rows(data: ReportData, n_strata: int, count: int) -> list[GalleryRow]:
    """Return each stratum's most typical samples, with the evidence for that stratum."""
    rows = []
    for code in data.strata.largest(n_strata):
        name = data.strata.names[code]
        members = np.flatnonzero(data.strata.codes == code)
        picked = members[_by_typicality(data, name, members)[:count]]
        weights = np.tile(_stratum_weights(data, name, members), (len(picked), 1))
        rows.append(GalleryRow(name, _examples(data, data.rows[picked], [[]] * len(picked), data.evidence, weights)))
    return rows


def predictor_rows(data: ReportData, columns: list[int], count: int) -> list[GalleryRow]:
    """Return for each predictor samples from its lowest values to its highest, with the evidence for higher ones."""
    evidence = data.predictor_evidence
    ranks = np.unique(np.linspace(0.01, 0.99, count) * len(data.rows) // 1).astype(int)
    rows = []
    for column in columns:
        values = data.predictors[:, column]
        picked = np.argsort(values, kind="stable")[ranks]
        captions = [[f"{values[row]:+z.1f}"] for row in picked]
        if data.has_classes:
            for caption, code in zip(captions, data.strata.codes[picked], strict=True):
                caption.append(data.strata.names[code])
        weights = np.tile(np.arange(len(data.predictor_order)) == column, (len(picked), 1))
        examples = _examples(data, data.rows[picked], captions, evidence, weights)
        rows.append(GalleryRow(f"predictor {column + 1}", examples))
    return rows


def mistake_examples(data: ReportData, count: int) -> list[Example]:
    """Return the worst mistakes, with the evidence for the predicted class against the label's."""
    worst = data.outcomes.mistakes.table().head(count)
    if worst.empty:
        return []
    one_hot = np.eye(data.predictions.shape[1])
    if data.has_classes:
        captions = [
            [f"label: {row.label}", f"model: {row.prediction}", f"{min(row.probability_of_prediction, 0.999):.1%} sure"]
            for row in worst.itertuples()
        ]
        predicted = class_columns(worst["prediction"].to_numpy(), data.class_names)
        weights = one_hot[predicted] - one_hot[class_columns(worst["label"].to_numpy(), data.class_names)]
    else:
        captions = [[f"label: {row.label:.4g}", f"model: {row.prediction:.4g}"] for row in worst.itertuples()]
        weights = one_hot[np.zeros(len(worst), int)]
    return _examples(data, worst["row"].to_numpy(), captions, data.evidence, weights)


def _by_typicality(data: ReportData, name: str, members: Array) -> Array:
    """Order a stratum's members: first those that are predicted right and are not unusual, the most confident first."""
    is_wrong = np.zeros(len(members), bool)
    if not isinstance(data.model, Predictor) or (data.has_classes and name not in data.class_names):
        scale = data.predictors.std(axis=0)
        points = data.predictors[members] / np.where(scale > 0, scale, 1)
        cost = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    elif data.has_classes:
        column = data.class_names.index(name)
        predictions = data.predictions[members]
        cost = np.delete(predictions, column, axis=1).max(axis=1) - predictions[:, column]
        is_wrong = cost > 0
    else:
        estimates = data.predictions[members, 0]
        truth = estimates if data.y is None else data.y[members, 0]
        cost = np.abs(estimates - truth) + np.abs(truth - np.median(truth))
    novelty = np.zeros(len(members)) if data.novelty is None else data.novelty[members]
    return np.lexsort([cost, novelty > np.quantile(novelty, TYPICAL_NOVELTY_QUANTILE), is_wrong])


def _stratum_weights(data: ReportData, name: str, members: Array) -> Array:
    """Return the combination of the scores that speaks for a stratum."""
    if not isinstance(data.model, Predictor):
        return data.predictors[members].mean(axis=0) - data.predictors.mean(axis=0)
    return np.array(data.class_names) == name if data.has_classes else np.arange(data.predictions.shape[1]) == 0


def _examples(
    data: ReportData, rows: Array, captions: list[list[str]], evidence: Evidence, weights: Array
) -> list[Example]:
    appearance = data.appearance
    shown: list[Array] = []
    maps: list[Array | None] = []
    for batch in row_slices(len(rows), data.samples[0].size, values=READ_VALUES):
        samples = data.samples_at(rows[batch])
        shown += map(appearance.downsampled, appearance.channels_last(samples))
        if evidence.on_sample:
            maps += map(appearance.downsampled, evidence.maps(rows[batch], samples, weights[batch]))
    return list(map(Example, data.ids_at(rows), captions, shown, maps or [None] * len(rows)))
