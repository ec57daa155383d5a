"""Synthetic matrices and responses from the paper's simulation study, with the functions that made them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from numbers import Integral

import numpy as np

from ntsdr_scale.arrays import Array, row_products

Function = Callable[[Array], Array]  # vectors (..., p) -> values (...)
_CHOICES = {
    "setting": ("I", "II", "III", "IV", "classification"),
    "design": ("A", "B", "C"),
    "variant": ("tables", "text"),
}


@dataclass(frozen=True, eq=False)
class Simulation:
    """Synthetic samples with the functions that made them. It unpacks as ``X, y``.

    Attributes
    ----------
    X : ndarray of shape (n, p, q)
        The samples.
    y : ndarray of shape (n,)
        The response: floats, or the classes 0 and 1.
    signal : ndarray of shape (n,)
        The response before noise.
    predictors : ndarray of shape (n, n_predictors)
        The true predictors Σ_i weight_i f_k(u_i) g_l(v_i), with l varying fastest.
    terms : ndarray of shape (n * r, n_predictors)
        The terms of that sum. Row a r + i is component i of sample a.
    u, v : ndarray of shape (n, r, p) and (n, r, q)
        The left and right singular vectors as they enter f and g.
    weights : ndarray of shape (n, r)
        The singular values in the "tables" variant, and ones in "text".
    f, g : tuple of callable
        The true functions of each mode.
    paired : bool
        True for the CP model, whose predictors take only k = l.
    """

    X: Array
    y: Array
    signal: Array
    predictors: Array
    terms: Array
    u: Array
    v: Array
    weights: Array
    f: tuple[Function, ...]
    g: tuple[Function, ...]
    paired: bool

    @property
    def sizes(self) -> tuple[int, int]:
        """The number of true functions of each mode: Tucker's (s, t), or CP's d twice."""
        return len(self.f), len(self.g)

    def __iter__(self) -> Iterator[Array]:
        return iter((self.X, self.y))


def simulate(
    setting: str = "I",
    design: str = "A",
    n_samples: int = 100,
    shape: tuple[int, int] = (5, 5),
    *,
    variant: str = "tables",
    random_state: int | np.random.Generator | np.random.RandomState | None = None,
) -> Simulation:
    """Draw matrices X and the response y = log(1 + the sum of the true predictors) + noise.

    Every log(1 + x) is taken as sign(x) log(1 + |x|), since x can be negative. The noise is scaled to the signal of
    the samples drawn, so draw training and test samples in one call.

    Parameters
    ----------
    setting : {"I", "II", "III", "IV", "classification"}, default="I"
        I to III are the paper's Tucker models and IV its CP model. "classification" is this package's own: the
        response of III, split at its median.
    design : {"A", "B", "C"}, default="A"
        Independent Gaussian entries; two Gaussians; entries with correlation 0.2.
    n_samples : int, default=100
        Number of matrices.
    shape : (int, int), default=(5, 5)
        Shape of a matrix, both sides at least 2.
    variant : {"tables", "text"}, default="tables"
        The study behind the paper's tables differs from its text:

        ==========  =========================================  ==========================================
        ..          "text"                                     "tables"
        ==========  =========================================  ==========================================
        vectors     times the root of their singular value     unit; the singular value weights each term
        noise       twice the signal's deviation; none in IV   half the signal's deviation
        setting II  f = u_1³ exp(1 + u_2), and g likewise      f = u_1³ + exp(1 + u_2), and g likewise
        design B    each sample from one of the two Gaussians  the average of the two
        ==========  =========================================  ==========================================
    random_state : int, Generator, RandomState or None, default=None
        Seed for the samples and the noise.

    Returns
    -------
    simulation : Simulation
        The samples, the response and the true functions. It unpacks as ``X, y``.

    References
    ----------
    .. [1] Lin, Li and Xue, "Structure-Preserving Nonlinear Sufficient Dimension Reduction for Tensors",
       arXiv:2512.20057.

    Examples
    --------
    >>> from ntsdr_scale.analysis import simulate
    >>> X, y = simulate("III", n_samples=20, random_state=0)
    >>> X.shape, y.shape
    ((20, 5, 5), (20,))
    """
    for (name, choices), value in zip(_CHOICES.items(), (setting, design, variant), strict=True):
        if value not in choices:
            raise ValueError(f"{name}={value!r} is unknown. Choose one of {', '.join(map(repr, choices))}.")
    if np.shape(shape) != (2,) or not all(isinstance(side, Integral) and side >= 2 for side in shape):
        raise ValueError(f"shape={shape!r} must be two whole numbers of at least 2, such as (5, 5).")
    if not isinstance(n_samples, Integral) or n_samples < 1:
        raise ValueError(f"n_samples={n_samples!r} must be a whole number of at least 1.")
    rng = np.random.default_rng(random_state)
    as_text = variant == "text"

    X = _centered_samples(design, (n_samples, *shape), as_text, rng)
    X[:, 0, 0] += 5
    if setting != "I":
        X[:, 1, 1] += 5
    left, singular, right = np.linalg.svd(X, full_matrices=False)
    scales = np.where(left[:, 0] < 0, -1.0, 1.0) * (np.sqrt(singular) if as_text else 1.0)
    u, v = left.swapaxes(1, 2) * scales[..., None], right * scales[..., None]
    weights = np.ones_like(singular) if as_text else singular

    f = _functions(setting, 3, as_text)
    g = _functions(setting, 5, as_text)
    paired = setting == "IV"
    f_values = np.stack([each(u) for each in f], axis=-1)
    g_values = np.stack([each(v) for each in g], axis=-1)
    terms = weights[..., None] * (f_values * g_values if paired else row_products([f_values, g_values]))
    signal = _signed_log(terms.sum(axis=(1, 2)))
    noise = (0.0 if paired else 2.0) if as_text else 0.5
    y = signal + noise * signal.std() * rng.standard_normal(n_samples)
    if setting == "classification":
        y = (y > np.median(y)).astype(np.int64)
    return Simulation(X, y, signal, terms.sum(axis=1), terms.reshape(-1, terms.shape[2]), u, v, weights, f, g, paired)


def _centered_samples(design: str, shape: tuple[int, ...], as_text: bool, rng: np.random.Generator) -> Array:
    entries = rng.standard_normal(shape)
    per_sample = (shape[0], 1, 1)
    if design == "A":
        return entries
    if design == "C":
        return np.sqrt(0.8) * entries + np.sqrt(0.2) * rng.standard_normal(per_sample)
    low, high = np.sqrt(2) * entries - 1, np.sqrt(2) * rng.standard_normal(shape) + 1
    return np.where(rng.random(per_sample) < 0.5, low, high) if as_text else (low + high) / 2


def _signed_log(values: Array) -> Array:
    return np.sign(values) * np.log1p(np.abs(values))


def _functions(setting: str, degree: int, as_text: bool) -> tuple[Function, ...]:
    """Return a mode's true functions; the two modes differ only in ``degree``. Partials, so that they pickle."""
    power = partial(_power, degree)
    if setting == "I":
        return (power,)
    if setting == "II":
        return (partial(_joined, np.multiply if as_text else np.add, power),)
    return (power, _exponential, _logarithm, _sum) if setting == "IV" else (power, _exponential)


def _power(degree: int, vectors: Array) -> Array:
    return vectors[..., 0] ** degree


def _exponential(vectors: Array) -> Array:
    return np.exp(1 + vectors[..., 1])


def _logarithm(vectors: Array) -> Array:
    return _signed_log(vectors[..., 0])


def _sum(vectors: Array) -> Array:
    return vectors[..., 0] + vectors[..., 1]


def _joined(operation: np.ufunc, power: Function, vectors: Array) -> Array:
    return operation(power(vectors), _exponential(vectors))
