"""The three forms of NTSDR as scikit-learn transformers."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ntsdr_scale.decompositions import DecompositionLike
from ntsdr_scale.estimators.base import StreamingEstimator
from ntsdr_scale.solvers.solution import Form

Count = int | str | None  # text and None stand for "auto"
Number = float | str | None
Seed = int | np.random.Generator | np.random.RandomState | None


class Reducer(StreamingEstimator):
    """Base class of the three forms of NTSDR, which share these parameters and attributes.

    Parameters
    ----------
    n_components : int, sequence of int or "auto", default="auto"
        Number of predictors, or for the Tucker form of functions per mode. "auto" takes the fewest that held-out
        samples cannot tell from the best; the stretched form takes K - 1 for K classes, or for
        hundreds of classes at most as many as there are features.
    decomposition : {"svd", "patches", "windows", "cubes", "bands", "auto"}, decomposition or list, default="svd"
        How a sample is cut into terms. A name, or an object of ``ntsdr_scale.decompositions`` with its own parameters;
        a list joins several. "auto" scores those that suit the samples on the pilot.
    capacity : float, default=1
        Factor on the default number of features, in every decomposition. A size that is given wins.
    center_groups : bool, default=False
        Remove each group's mean features, in training and for new samples. It assumes that every group has a similar
        mix of responses. The methods for new samples then need ``groups``.
    robust : bool, default=True
        Down-weight outliers, and count duplicates once when the ridge and the settings are chosen.
    solver : {"refined", "paper"}, default="refined"
        "refined" uses the true covariance of the features, and "paper" runs the published updates.
    centering : {"factors", "whole"}, default="factors"
        What the paper solver centers. "factors" is each mode's features, as the paper prints it. "whole" is only their
        products, as its authors ran it, and reproduces its tables.
    exact : bool, default=False
        Use every mode vector in place of landmarks. This suits some hundreds of samples.
    n_landmarks_y : int or "auto", default="auto"
        Number of landmarks for the kernel features of a continuous response.
    rho_y : float or "auto", default="auto"
        Inverse bandwidth of the kernel on a continuous response.
    eta : float, sequence of float or "auto", default="auto"
        Ridge penalty, relative to the largest eigenvalue. The paper solver also takes one per mode.
    epsilon : float, sequence of float or "auto", default="auto"
        The paper solver's second ridge penalty, relative to the largest eigenvalue.
    response : {"classes", "continuous", "auto"}, default="auto"
        Type of the response. "auto" takes floats as continuous, and integers, text and booleans as classes.
    response_transform : {"ranks", "none", "auto"}, default="auto"
        Transform of a continuous response before its kernel. "ranks" gives each target a normal distribution, and
        "auto" does so for a target whose spread comes from a few extreme values. Estimates keep the original scale.
    dtype : {"float32", "float64", "auto"}, default="auto"
        Precision of the features. Sums across batches, and the predictors, are always float64.
    tuning : {"auto", "gcv"} or None, default="auto"
        How the parameters left at "auto" are chosen. "auto" searches on the pilot, None takes their defaults, and "gcv"
        uses the paper solver's criteria.
    sample_shape : tuple of int, default=None
        Shape to which flat rows are reshaped. Without it a 2-D X is n_samples matrices of one column.
    memory_limit : int or str, default=None
        Memory for each process, in bytes or like "2GB".
    max_iter : int or "auto", default="auto"
        Maximum number of rounds of the alternating updates.
    tol : float or "auto", default="auto"
        Tolerance at which the alternating updates stop.
    storage_options : dict, default=None
        Options for fsspec, for inputs and outputs at a URL. They are not saved, since they may hold secrets.
    verbose : bool, default=False
        Show progress on standard error.
    random_state : int or numpy generator, default=None
        Seed for the pilot and the landmarks. One seed gives one result, whatever the chunks and the scheduler.

    Other Parameters
    ----------------
    n_landmarks, landmarks, rank, kernel, rho, sign, scaling, core_shape, center, whiten, project : default="auto"
        Shorthand for those of ``decompositions.SVD``. ``kernel`` defaults to "rbf".
    patch_size, stride, grid, depth, symmetry, shrink, channel_axis : default="auto"
        Shorthand for those of ``decompositions.Patches``, ``Windows`` and ``Cubes``.
    bands, sampling_rate : default="auto"
        Shorthand for those of ``decompositions.Bands``.

    Attributes
    ----------
    params_ : dict
        What each "auto" became. Given back as parameters, with the same seed, they give the same model.
    candidates_ : DataFrame
        The settings that the search tried.
    dimensions_ : DataFrame
        The sizes that ``n_components="auto"`` tried.
    ridge_path_ : DataFrame
        The refined solver's criterion along ``eta``.
    spectrum_ : ndarray of shape (n_predictors,)
        Each predictor's share of the signal.
    n_components_ : int or tuple of int
        The size in use.
    n_iter_ : int
        Rounds of the alternating updates.
    n_samples_seen_ : int
        Number of training rows.
    n_outliers_ : int
        Number of training samples that were down-weighted as outliers.
    n_effective_ : float
        Number of distinct, equally weighted samples that the training rows are worth.
    classes_ : ndarray of shape (n_classes,)
        The sorted labels, for a response of classes.
    feature_map_ : FeatureMap
        The map from a sample to its features.
    n_features_in_ : int
        ``X.shape[1]`` in training.
    feature_names_in_ : ndarray of str
        The column names, if X was a DataFrame.
    """

    _form: ClassVar[Form]

    def __init_subclass__(cls, **options: Any) -> None:
        """Give ``help`` on each form the shared parameters and attributes in full."""
        super().__init_subclass__(**options)
        own, shared = cls.__doc__ or "", Reducer.__doc__ or ""
        if cls.__module__ == __name__ and "Parameters\n" in own:  # python -OO leaves no docstrings
            before, after = own[: own.index("Parameters\n")], own[own.index("References\n") :]
            indent = before.rpartition("\n")[2]
            cls.__doc__ = before + shared[shared.index("Parameters\n") :].rstrip() + "\n\n" + indent + after

    def __init__(
        self,
        n_components: Count | Sequence[int] = "auto",
        *,
        decomposition: DecompositionLike = "svd",
        capacity: float = 1,
        center_groups: bool = False,
        robust: bool = True,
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
        response_transform: str = "auto",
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
        self.capacity = capacity
        self.center_groups = center_groups
        self.robust = robust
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
        self.response_transform = response_transform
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
        """The form of the reduction: "tucker", "cp" or "stretched"."""
        return self._form

    def reducer_params(self) -> dict[str, Any]:
        """Return the parameters by which the samples are reduced.

        Returns
        -------
        params : dict
            This reducer's parameters, by name.
        """
        return {
            name: value for name, value in vars(self).items() if not name.startswith("_") and not name.endswith("_")
        }


class TuckerNTSDR(Reducer):
    """NTSDR in Tucker form: a predictor ``sum_i f_k(u_i) g_l(v_i)`` for every pair of mode functions f_k and g_l.

    The (u_i, v_i) are a sample's terms, such as its singular vectors. Each sample is reduced to a small matrix.

    Parameters
    ----------
    n_components : int, sequence of int or "auto", default="auto"
        Number of functions per mode. With ``(s, t)``, column ``k * t + l`` of the result is the pair (f_k, g_l).
    decomposition : str, decomposition or list of them, default="svd"
        How a sample is cut into terms. This and the other keyword parameters are described at ``Reducer``.

    Attributes
    ----------
    n_components_ : tuple of int
        The size in use. This and the other fitted attributes are described at ``Reducer``.

    References
    ----------
    Lin, Li and Xue, "Structure-Preserving Nonlinear Sufficient Dimension Reduction for Tensors", arXiv:2512.20057.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from ntsdr_scale import TuckerNTSDR
    >>> digits = load_digits()
    >>> reducer = TuckerNTSDR((3, 2), core_shape=6, tuning=None, random_state=0)
    >>> reducer.fit(digits.images[:200], digits.target[:200]).transform(digits.images[200:]).shape
    (1597, 6)
    """

    _form = "tucker"
    _stored_name = "TuckerNTSDR"


class CPNTSDR(Reducer):
    """NTSDR in CP form: predictors ``sum_i f_k(u_i) g_k(v_i)``, each with one function per mode of its own.

    The (u_i, v_i) are a sample's terms, such as its singular vectors. The result is a short list of separable effects.

    Parameters
    ----------
    n_components : int or "auto", default="auto"
        Number of predictors.
    decomposition : str, decomposition or list of them, default="svd"
        How a sample is cut into terms. This and the other keyword parameters are described at ``Reducer``.

    Attributes
    ----------
    n_components_ : int
        The size in use. This and the other fitted attributes are described at ``Reducer``.

    References
    ----------
    Lin, Li and Xue, "Structure-Preserving Nonlinear Sufficient Dimension Reduction for Tensors", arXiv:2512.20057.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from ntsdr_scale import CPNTSDR
    >>> digits = load_digits()
    >>> reducer = CPNTSDR(4, core_shape=6, tuning=None, random_state=0)
    >>> reducer.fit(digits.images[:200], digits.target[:200]).transform(digits.images[200:]).shape
    (1597, 4)
    """

    _form = "cp"
    _stored_name = "CPNTSDR"


class StretchedNTSDR(Reducer):
    """NTSDR in stretched form: predictors ``sum_i h_k(u_i, v_i)`` with no product structure.

    The (u_i, v_i) are a sample's terms, such as its singular vectors. This form predicts best from the fewest numbers.

    Parameters
    ----------
    n_components : int or "auto", default="auto"
        Number of predictors. K classes give at most K - 1.
    decomposition : str, decomposition or list of them, default="svd"
        How a sample is cut into terms. This and the other keyword parameters are described at ``Reducer``.

    Attributes
    ----------
    n_components_ : int
        The size in use. This and the other fitted attributes are described at ``Reducer``.

    References
    ----------
    Lin, Li and Xue, "Structure-Preserving Nonlinear Sufficient Dimension Reduction for Tensors", arXiv:2512.20057.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from ntsdr_scale import StretchedNTSDR
    >>> digits = load_digits()
    >>> reducer = StretchedNTSDR(core_shape=6, tuning=None, random_state=0)
    >>> reducer.fit(digits.images[:200], digits.target[:200]).transform(digits.images[200:]).shape
    (1597, 9)
    """

    _form = "stretched"
    _stored_name = "StretchedNTSDR"
