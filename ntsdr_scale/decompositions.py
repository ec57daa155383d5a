"""The decompositions: the ways of cutting a sample into the terms of ``F(X) = sum_i phi(u_i) x psi(v_i)``.

Pass one as an estimator's ``decomposition``, or a list of them to join their features. Each only holds parameters.
"auto" leaves a value to the defaults and the search, and ``params_`` of the fitted estimator says what it became.
"""

import inspect
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

from ntsdr_scale.parameters import same_value

if TYPE_CHECKING:
    from numpy.random import Generator
    from numpy.typing import ArrayLike

    from ntsdr_scale.arrays import Array

__all__ = ["SVD", "Bands", "BaseDecomposition", "Cubes", "CustomDecomposition", "Network", "Patches", "Windows"]

Count = int | str | None  # text and None stand for "auto"
VARIADIC = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD


class BaseDecomposition:
    """The parameter handling that all decompositions share, in scikit-learn's convention.

    The parameters are the arguments of ``__init__``, each kept in an attribute of the same name.

    Attributes
    ----------
    name : str
        The decomposition's name in ``params_``, ``candidates_`` and saved models.
    """

    name: ClassVar[str]

    @classmethod
    def parameter_defaults(cls) -> dict[str, Any]:
        """Return the parameters' defaults.

        Returns
        -------
        defaults : dict
            Each default by name, and ``inspect.Parameter.empty`` for a required parameter.
        """
        parameters = inspect.signature(cls).parameters.values()
        return {each.name: each.default for each in parameters if each.kind not in VARIADIC}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters.

        Parameters
        ----------
        deep : bool, default=True
            Ignored. It is there for scikit-learn.

        Returns
        -------
        params : dict
            Each parameter's value, by name.
        """
        return {name: getattr(self, name) for name in self.parameter_defaults()}

    def set_params(self, **params: Any) -> Self:
        """Set parameters, as ``GridSearchCV`` does for ``decomposition__grid``.

        Parameters
        ----------
        **params : dict
            The new values, by name.

        Returns
        -------
        self : object
            This decomposition.
        """
        known = self.parameter_defaults()
        if unknown := [name for name in params if name not in known]:
            raise ValueError(
                f"{type(self).__name__} has no parameter {unknown[0]!r}. Its parameters are: {', '.join(known)}."
            )
        for name, value in params.items():
            setattr(self, name, value)
        return self

    def changed_params(self) -> dict[str, Any]:
        """Return the parameters that differ from their defaults.

        Returns
        -------
        params : dict
            Their values, by name.
        """
        defaults = self.parameter_defaults()
        return {name: value for name, value in self.get_params().items() if not same_value(value, defaults[name])}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.changed_params().items())
        return f"{type(self).__name__}({arguments})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, BaseDecomposition):
            return NotImplemented
        return type(self) is type(other) and same_value(self.get_params(), other.get_params())

    def __hash__(self) -> int:
        return hash(self.name)  # the parameters can change


@dataclass(kw_only=True, eq=False, repr=False)
class SVD(BaseDecomposition):
    """A term is a singular pair of a matrix, or a rank-one component of a tensor.

    This is the paper's decomposition. It suits evoked responses, and other samples that are aligned with each other.

    Parameters
    ----------
    rank : int or "auto", default="auto"
        Number of components kept from each sample.
    n_landmarks : int, sequence of int or "auto", default="auto"
        Number of landmarks of the Nystrom approximation. A sequence gives one per mode.
    landmarks : {"kmeans", "rpcholesky", "uniform", "auto"} or sequence of arrays, default="auto"
        How the landmarks are chosen. A sequence gives them as one (n_landmarks, n_entries) array per mode.
    kernel : {"rbf", "laplacian", "linear", "auto"}, default="auto"
        Kernel on the singular vectors. "auto" is "rbf", and lets the search try "linear".
    rho : float, sequence of float or "auto", default="auto"
        Inverse bandwidth of the kernel: larger values give narrower kernels. A sequence gives one per mode.
    sign : {"symmetric", "first", "auto"}, default="auto"
        How the arbitrary sign of a component is handled. "symmetric" averages over both signs, and "first" makes the
        first entry positive.
    scaling : {"root", "unit", "tapered", "auto"}, default="auto"
        How a component's singular value enters. "root" scales its vectors, "unit" weights its term, and "tapered" is
        "root" with less weight on weaker components.
    core_shape : int, sequence of int or "auto", default="auto"
        Number of kernel features that the refined solver keeps per mode.
    center : bool or "auto", default="auto"
        Subtract the mean sample before the decomposition.
    whiten : bool, "even", sequence of those or "auto", default="auto"
        Whiten the first mode, such as the channels of a recording. "even" only gives its entries equal variance. A
        sequence gives one choice per mode.
    project : int, sequence of int, False or "auto", default="auto"
        Number of principal axes of each mode kept before the decomposition. False keeps the samples whole.

    References
    ----------
    Lin, Li and Xue, "Structure-Preserving Nonlinear Sufficient Dimension Reduction for Tensors", arXiv:2512.20057.

    Examples
    --------
    >>> from ntsdr_scale.decompositions import SVD
    >>> SVD(rank=4).set_params(kernel="laplacian")
    SVD(rank=4, kernel='laplacian')
    """

    name: ClassVar[str] = "svd"

    rank: Count = "auto"
    n_landmarks: Count | Sequence[int] = "auto"
    landmarks: "str | Sequence[ArrayLike] | None" = "auto"
    kernel: str = "auto"
    rho: float | str | Sequence[float] | None = "auto"
    sign: str = "auto"
    scaling: str = "auto"
    core_shape: Count | Sequence[int] = "auto"
    center: bool | str = "auto"
    whiten: bool | str | Sequence[bool | str] | None = "auto"
    project: Count | Sequence[int] = "auto"


@dataclass(eq=False, repr=False)
class Bands(BaseDecomposition):
    """A term is a pattern over the channels of a recording, with its frequency band.

    The features are the logarithms of each band's whitened channel covariance. They suit rhythms in EEG, whatever their
    phase. Samples are (channels, times).

    Parameters
    ----------
    bands : sequence of (float, float), "all" or "auto", default="auto"
        Frequency bands, each as (low, high) in Hz. "all" is one band of all frequencies.
    sampling_rate : float or "auto", default="auto"
        Sampling rate in Hz. "auto" takes it from the times of a store, of Epochs or of a DataArray, and otherwise 1.

    Examples
    --------
    >>> from ntsdr_scale.decompositions import Bands
    >>> Bands([(8, 13), (13, 30)], sampling_rate=128)
    Bands(bands=[(8, 13), (13, 30)], sampling_rate=128)
    """

    name: ClassVar[str] = "bands"

    bands: str | Sequence[tuple[float, float]] | None = "auto"
    _: KW_ONLY
    sampling_rate: float | str | None = "auto"


@dataclass(kw_only=True, eq=False, repr=False)
class Patches(BaseDecomposition):
    """A term is a small patch of an image, with its place.

    It suits photographs, textures and anything that moves about. Samples are (rows, columns), or those with channels
    first or last.

    Parameters
    ----------
    patch_size : int or "auto", default="auto"
        Side of a patch, a window or a cube, in pixels, time steps or voxels.
    stride : int or "auto", default="auto"
        Step between patches, windows or cubes.
    grid : int or "auto", default="auto"
        Number of cells per side over which the terms are pooled. 1 ignores their place.
    depth : int or "auto", default="auto"
        Number of levels: 1, or 2 for patches of patches.
    n_landmarks : int or "auto", default="auto"
        Number of landmark patches of the last level.
    shrink : int or "auto", default="auto"
        Downsampling factor, applied first by averaging pixels or voxels.
    symmetry : {"none", "mirror", "flips", "square", "auto"}, default="auto"
        Mirrored or rotated copies over which a sample's features are averaged. "mirror" is left and right, "flips" adds
        up and down, and "square" adds quarter turns.
    channel_axis : {"first", "last", "auto"}, default="auto"
        Position of an image's channels, where the shape does not tell.

    References
    ----------
    Mairal, Koniusz, Harchaoui and Schmid, "Convolutional Kernel Networks", NeurIPS 2014.

    Examples
    --------
    >>> from ntsdr_scale import NTSDRClassifier, TuckerNTSDR
    >>> from ntsdr_scale.decompositions import Patches
    >>> model = NTSDRClassifier(TuckerNTSDR((4, 2), decomposition=Patches(grid=3)))
    >>> model.get_params()["reducer__decomposition__grid"]
    3
    """

    name: ClassVar[str] = "patches"

    patch_size: Count = "auto"
    stride: Count = "auto"
    grid: Count = "auto"
    depth: Count = "auto"
    n_landmarks: Count = "auto"
    shrink: Count = "auto"
    symmetry: str | None = "auto"
    channel_axis: str | None = "auto"


@dataclass(kw_only=True, eq=False, repr=False)
class Windows(BaseDecomposition):
    """A term is a short window of a series, with its time.

    It suits series of a few channels whose shapes come sooner or later. Samples are (channels, times).

    Parameters
    ----------
    patch_size : int or "auto", default="auto"
        Length of a window in time steps. It is used at each dilation 1, 2, 4, ... that fits.
    stride : int or "auto", default="auto"
        Step between windows.
    grid : int or "auto", default="auto"
        Number of stretches of time over which the terms are pooled. 1 ignores their time.
    n_landmarks : int or "auto", default="auto"
        Number of landmark windows per dilation.

    Examples
    --------
    >>> from ntsdr_scale.decompositions import Windows
    >>> Windows(grid=4) == Windows().set_params(grid=4)
    True
    """

    name: ClassVar[str] = "windows"

    patch_size: Count = "auto"
    stride: Count = "auto"
    grid: Count = "auto"
    n_landmarks: Count = "auto"


@dataclass(kw_only=True, eq=False, repr=False)
class Cubes(BaseDecomposition):
    """A term is a small cube of a volume, with its place.

    It suits volumes in which a shape may lie anywhere. Samples have three spatial axes.

    Parameters
    ----------
    patch_size : int or "auto", default="auto"
        Side of a cube in voxels.
    stride : int or "auto", default="auto"
        Step between cubes.
    grid : int or "auto", default="auto"
        Number of cells per side over which the terms are pooled. 1 ignores their place.
    n_landmarks : int or "auto", default="auto"
        Number of landmark cubes.
    shrink : int or "auto", default="auto"
        Downsampling factor, applied first by averaging voxels.
    symmetry : {"none", "flips", "auto"}, default="auto"
        "flips" averages a sample's features over the reversals of its axes, at eight times the cost.

    Examples
    --------
    >>> from ntsdr_scale.decompositions import Cubes
    >>> Cubes(symmetry="flips").get_params()["symmetry"]
    'flips'
    """

    name: ClassVar[str] = "cubes"

    patch_size: Count = "auto"
    stride: Count = "auto"
    grid: Count = "auto"
    n_landmarks: Count = "auto"
    shrink: Count = "auto"
    symmetry: str | None = "auto"


@dataclass(eq=False, repr=False)
class Network(BaseDecomposition):
    """A term is a token of a pretrained network, with its layer and its place.

    It suits photographs, and needs the extra ``network``. The network is not trained, and no code from its repository
    is run. Samples are gray or color images of any size and bit depth.

    Parameters
    ----------
    model : str or path
        Pretrained vision transformer or convolutional network: its name on Hugging Face, or a local folder. A name is
        downloaded on first use, and "name@revision" takes a branch, a tag or a commit.
    size : int or "auto", default="auto"
        Side in pixels to which images are resized for the network. Time grows with its square. "auto" takes the images'
        own size, between half of the network's training size and all of it.
    layers : int, sequence of int or "auto", default="auto"
        Layers or stages whose tokens are used, counted from 1. The network is only run up to the last of them. One
        number takes four layers evenly spread up to that one, and "auto" does so up to the network's last. The search
        then leaves out the later ones, if the earlier ones prove as good.
    n_landmarks : int or "auto", default="auto"
        Number of landmark tokens of each kernel block.
    grid : int or "auto", default="auto"
        Number of cells per side over which the tokens are pooled. 1 ignores their place.
    device : str, default="auto"
        PyTorch device on which the network runs, such as "cpu" or "cuda". "auto" takes a GPU where there is one.

    References
    ----------
    Oquab and others, "DINOv2: Learning Robust Visual Features without Supervision", arXiv:2304.07193.

    Examples
    --------
    >>> from ntsdr_scale.decompositions import Network, Patches
    >>> [Network("facebook/dinov2-small", size=112), Patches()]
    [Network(model='facebook/dinov2-small', size=112), Patches()]
    """

    name: ClassVar[str] = "network"

    model: str | os.PathLike[str]
    _: KW_ONLY
    size: Count = "auto"
    layers: Count | Sequence[int] = "auto"
    n_landmarks: Count = "auto"
    grid: Count = "auto"
    device: str = "auto"


class CustomDecomposition(BaseDecomposition, ABC):
    """Base class for a decomposition of your own.

    A subclass says what a sample's terms are, and what the features of each term's vectors are. The package sums their
    products, ``F(X) = sum_i features(0, u_i) x features(1, v_i)``, and does the rest: the three forms, streaming,
    clusters, evidence, the report, joining and saving.

    Write ``core_shape``, ``terms`` and ``features``, and ``fit`` if anything is learned from the samples. Keep each
    argument of ``__init__`` unchanged in an attribute of the same name. To load a saved model, define or import the
    class first: a model store holds no code.

    Attributes
    ----------
    name : str
        The name in ``params_`` and in saved models. By default it is the class's name in lower case.
    description : str, default="each sample"
        For the report. It completes the sentence "The model looks at ...".
    term_axes : tuple of int, default=()
        The sample's axes over which the terms run, in C order, if there is one term per entry of those axes. Evidence
        then has their shape. Otherwise it is one value per term.
    search_space : dict, default={}
        For each parameter, the other values that the search tries while it is left at its default.

    Examples
    --------
    >>> import numpy as np
    >>> from ntsdr_scale.decompositions import CustomDecomposition
    >>> class Rows(CustomDecomposition):
    ...     def core_shape(self, sample_shape):
    ...         return sample_shape[1], 1
    ...     def terms(self, samples):
    ...         return samples, np.ones((*samples.shape[:2], 1))
    ...     def features(self, mode, vectors):
    ...         return np.abs(vectors)
    >>> Rows().name
    'rows'
    """

    description: ClassVar[str] = "each sample"
    term_axes: ClassVar[tuple[int, ...]] = ()
    search_space: ClassVar[Mapping[str, Sequence[Any]]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" not in vars(cls):
            cls.name = cls.__name__.lower()

    @abstractmethod
    def core_shape(self, sample_shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the number of features of each mode. It is called before ``fit``, to plan memory.

        Parameters
        ----------
        sample_shape : tuple of int
            The shape of one sample. A vector of p entries has the shape (p, 1).

        Returns
        -------
        widths : tuple of int
            One entry per mode, and at least two. Their product is the number of features of a sample.
        """

    def fit(self, samples: "Array", random: "Generator") -> None:
        """Learn from the pilot, without its response. By default nothing is learned.

        It is called on a copy. The attributes that it sets are saved with the model, so they should be arrays, numbers,
        text, or lists and tuples of those.

        Parameters
        ----------
        samples : ndarray of shape (n_samples, *sample_shape)
            Up to some thousands of training samples, in float64.
        random : numpy.random.Generator
            Seeded by the estimator's ``random_state``.
        """

    @abstractmethod
    def terms(self, samples: "Array") -> "Sequence[ArrayLike]":
        """Cut samples into terms. A sample's terms must depend on that sample alone.

        Parameters
        ----------
        samples : ndarray of shape (n_samples, *sample_shape)
            In float64.

        Returns
        -------
        vectors : sequence of ndarray of shape (n_samples, n_terms, n_entries)
            One array per mode, each with its own ``n_entries``. Every sample has the same number of terms.
        """

    @abstractmethod
    def features(self, mode: int, vectors: "Array") -> "ArrayLike":
        """Return the features of one mode's vectors.

        Parameters
        ----------
        mode : int
            The mode, counted from 0.
        vectors : ndarray of shape (n_vectors, n_entries)
            In float64.

        Returns
        -------
        features : ndarray of shape (n_vectors, core_shape[mode])
        """


BUILT_IN: tuple[type[BaseDecomposition], ...] = (SVD, Bands, Patches, Windows, Cubes, Network)
DecompositionLike = str | BaseDecomposition | Sequence[str | BaseDecomposition]


def decomposition_parts(decomposition: object) -> list[Any]:
    """Return the parts of a value of ``decomposition``: one, or several for a list or for text such as "bands+svd"."""
    if isinstance(decomposition, str):
        return [name.strip() for name in decomposition.split("+")]
    return list(decomposition) if isinstance(decomposition, list | tuple) else [decomposition]


def decomposition_name(decomposition: object) -> str:
    """Return a value of ``decomposition`` as text, such as "auto", "patches" or "network+patches"."""
    return "+".join(str(getattr(part, "name", part or "auto")) for part in decomposition_parts(decomposition))


def part_labels(names: Sequence[str]) -> list[str]:
    """Return a distinct label for each joined part: its name, numbered from 1 where several have that name."""
    return [
        f"{name}{names[: index + 1].count(name)}" if names.count(name) > 1 else name for index, name in enumerate(names)
    ]


def plain_params(params: Mapping[str, Any]) -> dict[str, Any]:
    """Return an estimator's parameters with the decomposition as its name, for a table or for JSON.

    A decomposition object's own parameters are added under their names, or as ``patches__grid`` where several are
    joined.
    """
    parts = decomposition_parts(params.get("decomposition"))
    plain = dict(params) | {"decomposition": decomposition_name(parts)}
    for part, label in zip(parts, part_labels(list(map(decomposition_name, parts))), strict=True):
        if isinstance(part, BaseDecomposition):
            prefix = f"{label}__" if len(parts) > 1 else ""
            for name, value in part.get_params().items():
                plain[prefix + name] = os.fspath(value) if isinstance(value, os.PathLike) else value
    return plain
