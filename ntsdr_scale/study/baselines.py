"""GSIR and KSIR: nonlinear dimension reduction of flattened samples, which the paper compares with."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import rankdata
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from ntsdr_scale.arrays import Array, leading_signs, row_slices
from ntsdr_scale.solvers.multilinear import leading_left, zero_padded
from ntsdr_scale.solvers.paper.exact import centred_eigh
from ntsdr_scale.solvers.solution import fewest_keeping

RandomStateLike = int | np.random.RandomState | None
ResponseFeatures = Callable[[slice], Array]  # rows -> their response features χ, (n_rows, c)
_ETAS = np.logspace(-8, 1, 37)
_ROUND_OFF = 1e-12  # of the largest eigenvalue


def _blocks(n_rows: int, width: int) -> list[slice]:
    return row_slices(n_rows, width, values=max(2**21, 16 * width))


@dataclass(frozen=True, eq=False)
class _Kernel:
    """exp(−ρ ‖x − l‖² / (2σ²)) at landmarks l, where σ² is the mean squared distance between training pairs."""

    centre: Array
    scale: float
    landmarks: Array  # centred and scaled

    @classmethod
    def of(cls, samples: Array, rows: Array, rho: float) -> "_Kernel":
        center = samples.mean(axis=0, dtype=np.float64)
        scatter = sum(((samples[block] - center) ** 2).sum() for block in _blocks(*samples.shape))
        scale = float(np.sqrt(4 * scatter / (len(samples) - 1) / rho)) or 1.0
        return cls(center, scale, (samples[rows] - center) / scale)

    def __call__(self, samples: Array) -> Array:
        return rbf_kernel((samples - self.centre) / self.scale, self.landmarks, gamma=1.0)

    def whitener(self) -> Array:
        """Return W with Wᵀ K W = I for the landmarks' kernel matrix K."""
        values, vectors = centred_eigh(rbf_kernel(self.landmarks, gamma=1.0), None, _ROUND_OFF)
        return vectors / np.sqrt(values)


@dataclass(frozen=True, eq=False)
class _KernelPCRegression:
    """The regression of χ on the kernel principal components, ``(kernel values − mean) @ basis``."""

    mean: Array  # (m,)
    basis: Array  # (m, k)
    scatters: Array  # (k,) of the components: the eigenvalues w of the centred Gram matrix
    cross: Array  # (k, c): Σ_a component_a χ_aᵀ
    total: float  # Σ_a ‖χ_a − mean χ‖²

    @classmethod
    def exact(cls, X: Array, kernel: _Kernel, response: ResponseFeatures) -> "_KernelPCRegression":
        gram = kernel(X)
        targets = response(slice(None))
        targets = targets - targets.mean(axis=0)
        w, vectors = centred_eigh(gram, 1, _ROUND_OFF)
        cross = np.sqrt(w)[:, None] * (vectors.T @ targets)
        return cls(gram.mean(axis=0), vectors / np.sqrt(w), w, cross, (targets**2).sum())

    @classmethod
    def in_blocks(cls, X: Array, kernel: _Kernel, response: ResponseFeatures) -> "_KernelPCRegression":
        whitener = kernel.whitener()
        n = len(X)
        shift = kernel(X[:: max(1, n // 64)]).mean(axis=0)  # near the mean, so that centring at the end keeps digits
        sums: list[Any] = [0.0] * 5
        for rows in _blocks(n, max(X.shape[1], len(whitener))):
            values = kernel(X[rows]) - shift
            targets = response(rows)
            features = values @ whitener
            parts = values.sum(axis=0), targets.sum(axis=0), features.T @ features, features.T @ targets
            sums = list(map(np.add, sums, (*parts, (targets**2).sum())))
        value_sum, target_sum, squares, cross, total = sums
        mean = value_sum @ whitener / n
        w, vectors = centred_eigh(squares - n * np.outer(mean, mean), None, _ROUND_OFF)
        cross = vectors.T @ (cross - np.outer(mean, target_sum))
        return cls(shift + value_sum / n, whitener @ vectors, w, cross, total - target_sum @ target_sum / n)

    def best_eta(self, n: int) -> float:
        """Return the ridge with the lowest GCV score, of those that use at most 0.9 n degrees of freedom."""
        w = self.scatters
        kept = w / (w + _ETAS[:, None] * w.max())
        residual = self.total - (kept * (2 - kept)) @ ((self.cross**2).sum(axis=1) / w)
        freedom = 1 + kept.sum(axis=1)
        allowed = freedom <= max(0.9 * n, freedom[-1])
        return float(_ETAS[allowed][np.argmin(residual[allowed] / (n - freedom[allowed]) ** 2)])


class _InverseRegression(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """What GSIR and KSIR share. They differ in the response features and in the ridge's place."""

    n_components: int | str
    n_landmarks: int
    exact: bool
    rho: float
    eta: float | str
    response: str
    random_state: RandomStateLike

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Learn the predictors.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Training samples, which are flattened.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Class labels or numbers.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._check_parameters()
        flat, self.sample_shape_ = _flattened(X)
        samples, targets = validate_data(self, flat, y, multi_output=True, ensure_min_samples=2)
        n = len(samples)
        rng = check_random_state(self.random_state)
        if self.exact:
            _check_exact_fits(n, samples.shape[1])
        rows = np.sort(rng.permutation(n)[: n if self.exact else self.n_landmarks])
        response, n_groups = self._response(targets.reshape(n, -1), rows, rng)
        most = min(n - 1, len(rows), (n_groups or n) - 1)
        if self.n_components != "auto" and int(self.n_components) > most:
            raise ValueError(
                f"n_components={self.n_components} is impossible: there can be no more than the landmarks, and fewer "
                f"than the samples, classes or slices. Choose at most {most}."
            )
        self.kernel_ = _Kernel.of(samples, rows, self.rho)
        regress = _KernelPCRegression.exact if self.exact else _KernelPCRegression.in_blocks
        regression = regress(samples, self.kernel_, response)
        self.eta_ = regression.best_eta(n) if self.eta == "auto" else float(self.eta)

        w = regression.scatters
        gains = self._gains(w, self.eta_ * w.max())[:, None]
        vectors, singular = leading_left(gains * regression.cross, most)
        if self.n_components == "auto":
            self.n_components_ = most if self._is_classes(targets) else fewest_keeping(singular**2)
        else:
            self.n_components_ = int(self.n_components)
        directions = zero_padded(gains * vectors[:, : self.n_components_], (len(w), self.n_components_))
        spread = np.sqrt(w @ directions**2 / n)
        coefficients = regression.basis @ (directions / np.where(spread > 0, spread, 1.0))
        self.coefficients_ = coefficients * leading_signs(
            (self.kernel_(samples[:256]) - regression.mean) @ coefficients
        )
        self.kernel_mean_ = regression.mean
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Compute the predictors. On the training data they have mean 0 and variance 1.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Samples of the training shape.

        Returns
        -------
        predictors : ndarray of shape (n_samples, n_components_)
        """
        check_is_fitted(self, "coefficients_")
        flat, shape = _flattened(X)
        if len(shape) > 1 and len(self.sample_shape_) > 1 and shape != self.sample_shape_:
            raise ValueError(f"X has samples of shape {shape}, but the model was fitted on {self.sample_shape_}.")
        samples = validate_data(self, flat, reset=False)
        blocks = _blocks(len(samples), max(samples.shape[1], len(self.kernel_mean_)))
        return np.concatenate(
            [(self.kernel_(samples[rows]) - self.kernel_mean_) @ self.coefficients_ for rows in blocks]
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.three_d_array = True
        return tags

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _check_parameters(self) -> None:
        counts = {"n_components": 1, "n_landmarks": 1, "n_slices": 2}
        for name, value in self.get_params().items():
            if name in ("n_components", "eta") and value == "auto":
                continue
            if name in counts and not (isinstance(value, Integral) and int(value) >= counts[name]):
                raise ValueError(f"{name}={value!r} must be a whole number of at least {counts[name]}.")
            if name in ("rho", "rho_y", "eta") and not (isinstance(value, Real) and 0 < float(value) < np.inf):
                raise ValueError(f"{name}={value!r} must be a positive number.")
        if self.response not in ("auto", "classes", "continuous"):
            raise ValueError(f"response={self.response!r} must be 'auto', 'classes' or 'continuous'.")

    def _is_classes(self, y: Array) -> bool:
        if self.response != "auto":
            return self.response == "classes"
        return y.dtype.kind != "f" and not isinstance(y.flat[0], float)

    def _response(self, y: Array, rows: Array, rng: np.random.RandomState) -> tuple[ResponseFeatures, int | None]:
        """Return the response features, and the number of classes or slices if there are any."""
        if (y == y[0]).all():
            raise ValueError(
                "y has only one class or value, so nothing can be learnt. Fit on samples that differ in y."
            )
        if not self._is_classes(y):
            return self._continuous_response(y.astype(np.float64), rows, rng)
        if y.shape[1] > 1:
            raise ValueError("y has several columns of classes. Give one column, or set response='continuous'.")
        return self._indicators(y[:, 0])

    def _indicators(self, labels: Array) -> tuple[ResponseFeatures, int]:
        _, codes, counts = np.unique(labels, return_inverse=True, return_counts=True)
        heights = self._indicator_heights(counts)
        return lambda rows: (codes[rows, None] == np.arange(len(counts))) * heights, len(counts)

    def _continuous_response(
        self, y: Array, rows: Array, rng: np.random.RandomState
    ) -> tuple[ResponseFeatures, int | None]:
        raise NotImplementedError

    def _indicator_heights(self, counts: Array) -> Array:
        raise NotImplementedError

    def _gains(self, w: Array, ridge: float) -> Array:
        """Return the scale of each principal component under which the eigenproblem's constraint is a unit norm."""
        raise NotImplementedError


class GSIR(_InverseRegression):
    """Generalised sliced inverse regression (Lee, Li and Chiaromonte, 2013) with Gaussian kernels.

    With centred Gram matrices G and G_Y, and G(η) = G + η λ_max I, a predictor has the coefficients G(η)⁻¹ v, where v
    is a leading eigenvector of G(η)⁻¹ G G_Y G G(η)⁻¹. Samples of any shape are flattened, and held in memory.

    Parameters
    ----------
    n_components : int or "auto", default="auto"
        Number of predictors. "auto" is one fewer than the classes, or the fewest that keep 95% of the eigenvalues' sum.
    n_landmarks : int, default=512
        Number of samples drawn as the Nyström basis. More than there are means all of them.
    exact : bool, default=False
        Use the n x n Gram matrix in place of landmarks.
    rho : float, default=1.0
        The kernel is exp(−ρ d² / (2σ²)), where σ² is the mean squared distance between samples.
    rho_y : float, default=1.0
        The same for a continuous response. Classes take the indicator kernel.
    eta : float or "auto", default="auto"
        Ridge, relative to the largest eigenvalue. "auto" minimises the GCV score of the regression of the response
        features on X.
    response : {"auto", "classes", "continuous"}, default="auto"
        Type of the response. "auto" takes floats as continuous and anything else as classes.
    random_state : int, RandomState or None, default=None
        Seed for the choice of landmarks.

    Attributes
    ----------
    n_components_ : int
        Number of predictors.
    eta_ : float
        The ridge that was used.
    coefficients_ : ndarray of shape (n_landmarks, n_components_)
        Coefficients of the centred kernel values at the landmarks.
    sample_shape_ : tuple of int
        Shape of one training sample.
    n_features_in_ : int
        Number of entries of one training sample.

    Examples
    --------
    >>> from ntsdr_scale.analysis import GSIR, simulate
    >>> X, y = simulate(n_samples=50, random_state=0)
    >>> GSIR(1, random_state=0).fit_transform(X, y).shape
    (50, 1)
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        n_landmarks: int = 512,
        exact: bool = False,
        rho: float = 1.0,
        rho_y: float = 1.0,
        eta: float | str = "auto",
        response: str = "auto",
        random_state: RandomStateLike = None,
    ) -> None:
        self.n_components = n_components
        self.n_landmarks = n_landmarks
        self.exact = exact
        self.rho = rho
        self.rho_y = rho_y
        self.eta = eta
        self.response = response
        self.random_state = random_state

    def _continuous_response(self, y: Array, rows: Array, rng: np.random.RandomState) -> tuple[ResponseFeatures, None]:
        kernel = _Kernel.of(y, rows, self.rho_y)
        whitener = kernel.whitener()
        return lambda block: kernel(y[block]) @ whitener, None

    def _indicator_heights(self, counts: Array) -> Array:
        return np.ones(len(counts))

    def _gains(self, w: Array, ridge: float) -> Array:
        return np.sqrt(w) / (w + ridge)


class KSIR(_InverseRegression):
    """Kernel sliced inverse regression (Yeh, Huang and Lee) with a Gaussian kernel.

    A predictor's coefficients solve G E G α = λ G (G + η λ_max I) α, where G is the centred Gram matrix and E replaces
    each value by the mean of its slice. Samples of any shape are flattened, and held in memory.

    Parameters
    ----------
    n_components : int or "auto", default="auto"
        Number of predictors. "auto" is one fewer than the classes, or the fewest that keep 95% of the eigenvalues' sum.
    n_landmarks : int, default=512
        Number of samples drawn as the Nyström basis. More than there are means all of them.
    exact : bool, default=False
        Use the n x n Gram matrix in place of landmarks.
    rho : float, default=1.0
        The kernel is exp(−ρ d² / (2σ²)), where σ² is the mean squared distance between samples.
    n_slices : int, default=10
        A continuous response is cut into this many slices of equal count, keeping ties together; one of several
        columns is cut by k-means. Classes are their own slices.
    eta : float or "auto", default="auto"
        Ridge, relative to the largest eigenvalue. "auto" minimises the GCV score of the regression of the response
        features on X.
    response : {"auto", "classes", "continuous"}, default="auto"
        Type of the response. "auto" takes floats as continuous and anything else as classes.
    random_state : int, RandomState or None, default=None
        Seed for the choice of landmarks.

    Attributes
    ----------
    n_components_ : int
        Number of predictors.
    eta_ : float
        The ridge that was used.
    coefficients_ : ndarray of shape (n_landmarks, n_components_)
        Coefficients of the centred kernel values at the landmarks.
    sample_shape_ : tuple of int
        Shape of one training sample.
    n_features_in_ : int
        Number of entries of one training sample.

    Examples
    --------
    >>> from ntsdr_scale.analysis import KSIR, simulate
    >>> X, y = simulate(n_samples=50, random_state=0)
    >>> KSIR(1, random_state=0).fit_transform(X, y).shape
    (50, 1)
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        n_landmarks: int = 512,
        exact: bool = False,
        rho: float = 1.0,
        n_slices: int = 10,
        eta: float | str = "auto",
        response: str = "auto",
        random_state: RandomStateLike = None,
    ) -> None:
        self.n_components = n_components
        self.n_landmarks = n_landmarks
        self.exact = exact
        self.rho = rho
        self.n_slices = n_slices
        self.eta = eta
        self.response = response
        self.random_state = random_state

    def _continuous_response(self, y: Array, rows: Array, rng: np.random.RandomState) -> tuple[ResponseFeatures, int]:
        distinct, slices = np.unique(y, axis=0, return_inverse=True)
        if len(distinct) > self.n_slices and y.shape[1] == 1:
            slices = (rankdata(y[:, 0]) - 0.5) * self.n_slices // len(y)
        elif len(distinct) > self.n_slices:
            from sklearn.cluster import KMeans
            from sklearn.preprocessing import StandardScaler

            slices = KMeans(self.n_slices, random_state=rng).fit_predict(StandardScaler().fit_transform(y))
        return self._indicators(slices.ravel())

    def _indicator_heights(self, counts: Array) -> Array:
        return counts**-0.5

    def _gains(self, w: Array, ridge: float) -> Array:
        return (w + ridge) ** -0.5


def _flattened(X: Any) -> tuple[Any, tuple[int, ...]]:
    """Return X with one row a sample, and a sample's shape. A table stays as it is, with its column names."""
    shape = tuple(X.shape if hasattr(X, "shape") else np.asarray(X).shape)
    return (np.asarray(X).reshape(shape[0], int(np.prod(shape[1:]))) if len(shape) > 2 else X), shape[1:]


def _check_exact_fits(n: int, n_features: int) -> None:
    from ntsdr_scale.tuning.memory import machine_memory

    needed = 8 * n * (4 * n + 2 * n_features)
    if needed > machine_memory():
        raise ValueError(
            f"exact=True needs about {needed / 1e9:.1f} GB for {n} samples, and this machine has "
            f"{machine_memory() / 1e9:.1f} GB. Use landmarks (exact=False), or fit on fewer samples."
        )
