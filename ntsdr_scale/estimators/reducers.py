"""The three forms of NTSDR as scikit-learn transformers."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ntsdr_scale.estimators.base import StreamingEstimator
from ntsdr_scale.solvers.solution import Form

Count = int | str | None  # text and None stand for "auto"
Number = float | str | None
Seed = int | np.random.Generator | np.random.RandomState | None

_PARAMETERS = """
    Parameters
    ----------
    n_components : int, one int a mode (Tucker), or "auto"
        "auto" takes the fewest that keep 95% of what the stretched form explains.
    decomposition : "svd", "patches", "windows", "cubes", "bands" or "auto"
        How a sample is cut into terms: singular pairs, patches of a picture, windows of a series, cubes of a volume,
        or the channel patterns of frequency bands. "auto" scores those that suit the samples on the pilot.
    solver : "refined" or "paper"
        "paper" runs the printed updates; "refined" uses the true covariance of the features, and predicts better.
    centering : "factors" or "whole"
        The paper solver's. "factors" centres each mode's features, as the paper prints it. "whole" centres only their
        products, as its authors ran it, and reproduces its tables.
    exact : bool
        Use every mode vector in place of landmarks. For some hundreds of samples.
    n_landmarks, n_landmarks_y : int or "auto"
        Landmarks for each mode (or one count a mode), and for a continuous response.
    landmarks : "kmeans", "rpcholesky", "uniform", one array a mode, or "auto"
    rank : int or "auto"
        Components kept from each sample.
    kernel : "rbf", "laplacian" or "linear"
    rho, rho_y : float or "auto"
        Larger values give narrower kernels. ``rho`` may have one value a mode.
    eta, epsilon : float or "auto"
        Ridges, relative to the largest eigenvalue. ``epsilon``, and one value a mode, are the paper solver's.
    sign : "symmetric", "first" or "auto"
        Whether a component's two signs are averaged over, or its first entry is made positive.
    scaling : "root", "unit", "tapered" or "auto"
        Whether a component's strength scales its vectors, or weights its term. "tapered" is "root" with less weight on
        weaker components.
    core_shape : int, one int a mode, or "auto"
        Kernel features kept for each mode by the refined solver.
    center, whiten : bool or "auto"
        Subtract the mean sample; whiten the first mode (or give one bool a mode).
    project : int, one int a mode, False or "auto"
        Keep so many principal axes of each mode before the decomposition.
    patch_size, stride, grid, depth : int or "auto"
        For patches, windows and cubes: their side, the step between them, and the cells of each side over which they
        are pooled. For patches: the number of levels.
    symmetry : "none", "mirror", "flips", "square" or "auto"
        For patches and cubes: the mirrored or turned copies of a sample over which its features are averaged.
    shrink : int or "auto"
        For patches and cubes: average so many pixels a side into one first.
    channel_axis : "first", "last" or "auto"
        For patches, where the shape does not tell.
    bands : list of (low, high) in Hz, "all" or "auto"
    sampling_rate : float or "auto"
        For bands. "auto" takes it from the times of a store, of Epochs or of a DataArray; where it is unknown it is 1.
    response : "classes", "continuous" or "auto"
        "auto" takes floats as continuous, and integers, text and booleans as classes.
    dtype : "float32", "float64" or "auto"
    tuning : "auto", "gcv" or None
        "auto" searches the parameters left at "auto", and None gives them plain values. "gcv" is the paper solver's.
    sample_shape : tuple or None
        Reshapes flat rows. Without it a 2-D X is n samples of p x 1.
    memory_limit : int, str or None
        For each process, in bytes or like "2GB".
    max_iter, tol : number or "auto"
        Of the alternating updates.
    storage_options : dict or None
        For fsspec, when X is a URL. It is not saved with the model, since it may hold secrets.
    verbose : bool
        Show progress on standard error.
    random_state : int, numpy generator or None
        One seed gives one result, whatever the chunks, the scheduler and the number of workers.
    """


class Reducer(StreamingEstimator):
    _form: ClassVar[Form]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.__doc__ = (cls.__doc__ or "") + _PARAMETERS

    def __init__(
        self,
        n_components: Count | Sequence[int] = "auto",
        *,
        decomposition: str = "svd",
        solver: str = "refined",
        centering: str | None = "factors",
        exact: bool = False,
        n_landmarks: Count | Sequence[int] = "auto",
        n_landmarks_y: Count = "auto",
        landmarks: str | Sequence[ArrayLike] | None = "auto",
        rank: Count = "auto",
        kernel: str = "rbf",
        rho: Number | Sequence[float] = "auto",
        rho_y: Number = "auto",
        eta: Number | Sequence[float] = "auto",
        epsilon: Number | Sequence[float] = "auto",
        sign: str = "auto",
        scaling: str = "auto",
        core_shape: Count | Sequence[int] = "auto",
        center: bool | str = "auto",
        whiten: bool | str | Sequence[bool] | None = "auto",
        project: Count | Sequence[int] = "auto",
        patch_size: Count = "auto",
        stride: Count = "auto",
        grid: Count = "auto",
        depth: Count = "auto",
        symmetry: str | None = "auto",
        shrink: Count = "auto",
        channel_axis: str | None = "auto",
        bands: str | Sequence[tuple[float, float]] | None = "auto",
        sampling_rate: Number = "auto",
        response: str = "auto",
        dtype: DTypeLike = "auto",
        tuning: str | None = "auto",
        sample_shape: tuple[int, ...] | None = None,
        memory_limit: int | str | None = None,
        max_iter: Count = "auto",
        tol: Number = "auto",
        storage_options: dict[str, Any] | None = None,
        verbose: bool = False,
        random_state: Seed = None,
    ):
        self.n_components = n_components
        self.decomposition = decomposition
        self.solver = solver
        self.centering = centering
        self.exact = exact
        self.n_landmarks = n_landmarks
        self.n_landmarks_y = n_landmarks_y
        self.landmarks = landmarks
        self.rank = rank
        self.kernel = kernel
        self.rho = rho
        self.rho_y = rho_y
        self.eta = eta
        self.epsilon = epsilon
        self.sign = sign
        self.scaling = scaling
        self.core_shape = core_shape
        self.center = center
        self.whiten = whiten
        self.project = project
        self.patch_size = patch_size
        self.stride = stride
        self.grid = grid
        self.depth = depth
        self.symmetry = symmetry
        self.shrink = shrink
        self.channel_axis = channel_axis
        self.bands = bands
        self.sampling_rate = sampling_rate
        self.response = response
        self.dtype = dtype
        self.tuning = tuning
        self.sample_shape = sample_shape
        self.memory_limit = memory_limit
        self.max_iter = max_iter
        self.tol = tol
        self.storage_options = storage_options
        self.verbose = verbose
        self.random_state = random_state

    @property
    def form(self) -> Form:
        return self._form

    def reducer_params(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if not name.startswith("_") and not name.endswith("_")
        }


class TuckerNTSDR(Reducer):
    """Predictors ``sum_i f_k(u_i) g_l(v_i)`` for every pair of a row function f_k and a column function g_l.

    The u_i and v_i are a sample's singular vectors. With ``n_components=(s, t)``, column ``k * t + l`` is that pair.
    """

    _form, _stored_name = "tucker", "TuckerNTSDR"


class CPNTSDR(Reducer):
    """Predictors ``sum_i f_k(u_i) g_k(v_i)``: each has one row function and one column function of its own.

    The u_i and v_i are a sample's singular vectors.
    """

    _form, _stored_name = "cp", "CPNTSDR"


class StretchedNTSDR(Reducer):
    """Predictors ``sum_i h_k(u_i, v_i)`` with no product structure: the fewest and the most accurate.

    The u_i and v_i are a sample's singular vectors. K classes give K - 1 predictors.
    """

    _form, _stored_name = "stretched", "StretchedNTSDR"
