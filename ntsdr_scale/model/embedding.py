"""A few coordinates to look at, as a linear map of the predictors."""

from dataclasses import dataclass

import numpy as np

from ntsdr_scale.arrays import Array, leading_signs
from ntsdr_scale.features.protocol import Terms
from ntsdr_scale.features.readout import Readout
from ntsdr_scale.model.fitted import Model
from ntsdr_scale.solvers.nuisance import center_by_group

MAX_ROWS = 1000  # neighbourhood components analysis takes their square
MAX_ITER = 50


@dataclass(frozen=True, eq=False)
class Embedding:
    readout: Readout
    projection: Array  # (n_predictors, k)
    filler: Readout | None  # further coordinates, where there are too few predictors

    @property
    def n_components(self) -> int:
        return self.projection.shape[1] + (0 if self.filler is None else len(self.filler.offset))

    def __call__(self, terms: Terms) -> Array:
        """Return (n, n_components)."""
        return self.from_predictors(self.readout(terms), terms)

    def from_predictors(self, predictors: Array, terms: Terms) -> Array:
        """Return (n, n_components) for these ``predictors`` of the samples, such as cross-fitted ones."""
        coordinates = predictors @ self.projection
        return coordinates if self.filler is None else np.hstack([coordinates, self.filler(terms)])


def fit_embedding(model: Model, n_components: int) -> Embedding:
    """Fit the map on the samples that the model keeps.

    For classes it is neighbourhood components analysis, and otherwise the predictors that explain most. If there are
    fewer predictors than ``n_components``, the rest are principal components of what they leave of the features.
    """
    solution = model.solution
    n_predictors = len(solution.spectrum)
    leading = np.eye(n_predictors)[:, np.argsort(-solution.spectrum, kind="stable")[:n_components]]
    has_classes = model.recipe.response_map is None
    if n_components == n_predictors or (n_components < n_predictors and not has_classes):
        return Embedding(solution.readout, leading, None)

    examples = model.examples
    if examples is None:
        raise ValueError("This reducer was saved by a release that kept no samples to learn a map from. Fit it again.")
    examples = examples.take(np.arange(min(MAX_ROWS, len(examples.y))))

    def center(values: Array) -> Array:
        if model.recipe.centers_groups and examples.groups is not None:
            return center_by_group(values, examples.groups)
        return values - values.mean(axis=0)

    predictors = center(solution.readout(examples.terms))
    if n_components < n_predictors:
        return Embedding(solution.readout, neighbourhood_components(predictors, examples.y, n_components), None)
    if not model.can_score_novelty:
        raise ValueError(
            f"This model has {n_predictors} predictors, too few for {n_components} coordinates. "
            "Ask for fewer, or refit with a larger n_components."
        )
    feature_map = model.recipe.feature_map
    core = feature_map.core(examples.terms).astype(np.float64)
    axes = residual_components(center(core), predictors, n_components - n_predictors)
    return Embedding(
        solution.readout, leading, Readout(feature_map, axes, core.mean(axis=0) @ axes, np.ones(axes.shape[1]))
    )


def neighbourhood_components(predictors: Array, labels: Array, n_components: int) -> Array:
    """Return the map (n_predictors, n_components) under which neighbours most often share their label."""
    from sklearn.neighbors import NeighborhoodComponentsAnalysis

    spread = predictors.std(axis=0)
    gain = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    analysis = NeighborhoodComponentsAnalysis(n_components, max_iter=MAX_ITER, random_state=0)
    analysis.fit(predictors * gain, np.unique(labels, return_inverse=True)[1])
    # Only distances are learned. Turn the map to its principal axes, at unit variance on the whole.
    _, singular, rotation = np.linalg.svd(analysis.transform(predictors * gain), full_matrices=False)
    projection = gain[:, None] * analysis.components_.T @ rotation.T
    return projection * leading_signs(projection) / (np.sqrt(np.mean(singular**2) / len(predictors)) or 1)


def residual_components(core: Array, predictors: Array, count: int) -> Array:
    """Return axes (D, count) of unit variance on the centred ``core`` (n, D), uncorrelated with ``predictors``."""
    from sklearn.utils.extmath import randomized_svd

    basis = np.linalg.qr(core.T @ predictors)[0]
    _, singular, components = randomized_svd(core - core @ basis @ basis.T, count, random_state=0)
    varying = singular > 1e-8 * np.linalg.norm(core)
    axes = np.zeros((core.shape[1], count))
    axes[:, : varying.sum()] = components[varying].T * np.sqrt(len(core)) / singular[varying]
    return axes
