"""A sample's terms are a pretrained network's tokens, with their layers and places.

The usual linear probe is the special case of a linear map on the last layer. Earlier layers, and a kernel on the
tokens, keep what the last layer has discarded.
"""

import importlib.util
import math
import os

import numpy as np

from ntsdr_scale._runtime.imports import require
from ntsdr_scale.features.network.backbone import MAX_SIDE, check_device
from ntsdr_scale.features.network.builder import MAX_FITTED_IMAGES, NetworkBuilder, n_landmark_images
from ntsdr_scale.features.network.feature_map import NetworkMap, TokenBlock, TokenKernel, TokenSource, TokenTerms
from ntsdr_scale.features.network.settings import NetworkSettings
from ntsdr_scale.features.network.weights import Architecture, Weights
from ntsdr_scale.features.protocol import Decomposition, PilotCost, Request, Shape
from ntsdr_scale.features.streaming import Samples
from ntsdr_scale.parameters import COUNT, Parameters, is_auto
from ntsdr_scale.stored import Stored

N_LAYERS = 4
N_LANDMARKS = 384
STAGE_STRIDE = 4  # of a convolutional network's first stage; each further stage doubles it
STAGE_WORK_PER_BYTE = 80  # of its weights, at 224 x 224, as for ResNet-50
WORK_FACTOR = 1.35  # for what is not a large matrix product, and for the kernel blocks
SEARCH_SHARE = 0.08  # of the network's work, which a joined decomposition's search may add
LOADING_WORK = 3e11  # importing the libraries takes some seconds
MIN_SEARCH_WORK, MAX_SEARCH_WORK = 6e10, 1.5e12


class NetworkDecomposition(Decomposition[NetworkSettings]):
    """Reads the parameters of ``Network``, and the network's configuration. It loads no weights."""

    name = "network"
    parameters = ("n_landmarks", "grid", "channel_axis")
    streams_pilot = True
    joined_weight = 3.0  # its core is itself a join of a dozen blocks
    stored = (
        Stored("network_weights", Weights, "name revision checksum"),
        Stored(
            "network_settings",
            NetworkSettings,
            "weights device size layers widths n_landmarks grid capacity channel_axis work token_values weight_bytes",
        ),
        Stored("network_source", TokenSource, "weights device size layers sample_shape channel_axis value_range"),
        Stored("network_kernel", TokenKernel, "mean whitener landmarks alpha"),
        Stored("network_terms", TokenTerms, "layer kind grid kernel"),
        Stored("network_block", TokenBlock, "terms mean axes budget"),
        Stored("network_map", NetworkMap, "source blocks dtype"),
    )

    def __init__(self, request: Request) -> None:
        read, spec = request.parameters, request.spec
        _check_request(request)
        for library in ("torch", "transformers"):  # found without the seconds that importing them takes
            if not _is_installed(library):
                require(library, "network")
        size, n_landmarks, grid = (read.one(name, COUNT) for name in ("size", "n_landmarks", "grid"))
        device = check_device(read.given.get("device") or "auto")
        weights = Weights.find(_model(read))
        architecture = Architecture.read(weights.folder(), weights.name)
        lengths = [side for axis, side in enumerate(spec.shape) if axis != spec.channel_axis]
        size = _input_size(size, lengths, architecture)
        layers = _layers(read, architecture.depth)
        finest = max(_tokens_per_side(size, layer, architecture) for layer in layers)
        if grid is not None and grid > finest:
            raise ValueError(
                f"grid={grid} is finer than the network's {finest} x {finest} tokens at size={size}. "
                "Lower grid, or raise size."
            )
        # At least the default layers' room, so that naming the layers that a search chose gives the same landmarks.
        token_values = max(_token_values(size, each, architecture) for each in (layers, _spread(architecture.depth)))
        self._request = request
        self._layers_are_auto = is_auto(read.given.get("layers"))
        self._candidates = tuple(
            NetworkSettings(
                weights=weights,
                device=device,
                size=size,
                layers=layers[:count],
                widths=tuple(architecture.widths[layer - 1] for layer in layers[:count]),
                n_landmarks=n_landmarks or math.ceil(N_LANDMARKS * request.capacity),
                grid=grid or 1,
                capacity=request.capacity,
                channel_axis=spec.channel_axis,
                work=_network_work(size, layers[count - 1], architecture),
                token_values=token_values,
                weight_bytes=architecture.n_bytes,
            )
            for count in (range(len(layers), 0, -1) if self._layers_are_auto else [len(layers)])
        )

    @classmethod
    def suits(cls, request: Request) -> bool:
        """Never: nothing is downloaded unless the user names a model."""
        return False

    @classmethod
    def n_modes(cls, parameters: Parameters, sample_shape: Shape) -> int:
        return 2

    def given(self) -> dict[str, object]:
        settings = self.defaults()
        given = {name: getattr(settings, name) for name in ("size", "n_landmarks", "grid", "channel_axis")}
        layers = None if self._layers_are_auto else settings.layers
        return {"model": settings.weights.checksum, "layers": layers} | given

    def defaults(self) -> NetworkSettings:
        return self._candidates[0]

    def pilot_cost(self, rows: int, dtype: str) -> PilotCost:
        settings = self.defaults()
        cost = settings.cost(self._request.sample_shape)
        tokens = 4 * min(rows, n_landmark_images(settings)) * settings.token_values
        n_values = settings.grid**2 * sum(2 * width + settings.n_landmarks for width in settings.widths)
        fitting = 8 * min(rows, MAX_FITTED_IMAGES) * n_values + 40 * max(*settings.widths, settings.n_landmarks) ** 2
        cores = 2 * rows * cost.core_size * np.dtype(dtype).itemsize
        held = max(tokens, cores) + fitting + 2 * cost.scratch_bytes
        budget = float(np.clip(SEARCH_SHARE * self._request.n * settings.work, MIN_SEARCH_WORK, MAX_SEARCH_WORK))
        # The pass is charged for every image, and finds those of the pilot in the cache.
        learning = 60.0 * sum(width**3 + settings.n_landmarks**3 for width in settings.widths) + LOADING_WORK
        return PilotCost(learning, held, cost.remedy, searching_bytes=cores, search_work=budget, candidate_work=1.0)

    def builder(self, samples: Samples, dtype: str, seed: int) -> NetworkBuilder:
        return NetworkBuilder(tuple(filter(self._is_wide_enough, self._candidates)), samples, dtype, seed)

    def _is_wide_enough(self, settings: NetworkSettings) -> bool:
        """The Tucker form's second size counts blocks, of which fewer layers have fewer."""
        widths = settings.cost(self._request.sample_shape).mode_widths
        return settings == self.defaults() or not np.greater(self._request.tucker_sizes or 0, widths).any()


def _check_request(request: Request) -> None:
    shape, channel_axis = request.sample_shape, request.spec.channel_axis
    n_channels = 1 if channel_axis is None else shape[channel_axis]
    if len(shape) > 3 or n_channels not in (1, 3, 4):
        raise ValueError(
            f"Network takes gray, RGB or RGBA images, with their channels first or last, but the samples are {shape}. "
            "Choose one channel or three, or use Patches or Cubes."
        )
    if min(side for axis, side in enumerate(shape) if axis != channel_axis) < 2:
        raise ValueError(
            f"Network takes images, but the samples are {shape}. For flat rows, pass sample_shape=(rows, columns, 3)."
        )
    if request.exact:
        raise ValueError("Network has no exact mode, since its tokens are too many. Use exact=False.")


def _is_installed(library: str) -> bool:
    try:
        return importlib.util.find_spec(library) is not None
    except (ImportError, ValueError):
        return False


def _model(read: Parameters) -> str | os.PathLike[str]:
    model = read.given.get("model")
    if not isinstance(model, str | os.PathLike) or not os.fspath(model):
        raise ValueError(
            "The network decomposition needs a model, by its name on Hugging Face or its folder: "
            "Network('facebook/dinov2-small'), or --network facebook/dinov2-small."
        )
    return model


def _input_size(given: int | None, lengths: list[int], architecture: Architecture) -> int:
    """A transformer takes a whole number of patches."""
    step, largest = architecture.patch_size or 1, architecture.training_size
    smallest = architecture.patch_size or STAGE_STRIDE * 2 ** (architecture.depth - 1)
    if given is not None and given < smallest:
        raise ValueError(f"size={given} is smaller than one token of this network. Give at least {smallest}.")
    size = given or max(smallest, np.clip(math.sqrt(math.prod(lengths)), largest / 2, largest))
    return step * round(size / step)


def _layers(read: Parameters, depth: int) -> tuple[int, ...]:
    value = read.given.get("layers")
    if isinstance(value, str) or not np.iterable(value):
        layers = _spread(depth if is_auto(value) else COUNT.checked("layers", value))
    else:
        layers = tuple(sorted({COUNT.checked("layers", each) for each in value}))
    if not layers or max(layers) > depth:
        raise ValueError(f"layers={value!r} does not suit this network. Give numbers from 1 to {depth}.")
    return layers


def _spread(last: int) -> tuple[int, ...]:
    return tuple(sorted({math.ceil(last * step / N_LAYERS) for step in range(1, N_LAYERS + 1)}))


def _token_values(size: int, layers: tuple[int, ...], architecture: Architecture) -> int:
    counts = (_tokens_per_side(size, layer, architecture) ** 2 + 1 for layer in layers)
    return sum(count * architecture.widths[layer - 1] for count, layer in zip(counts, layers, strict=True))


def _tokens_per_side(size: int, layer: int, architecture: Architecture) -> int:
    if architecture.patch_size:
        return size // architecture.patch_size
    return min(MAX_SIDE, math.ceil(size / (STAGE_STRIDE * 2 ** (layer - 1))))


def _network_work(size: int, last_layer: int, architecture: Architecture) -> float:
    if architecture.patch_size is None:
        whole = STAGE_WORK_PER_BYTE * architecture.n_bytes * (size / 224) ** 2
    else:
        tokens, width = (size // architecture.patch_size) ** 2 + 1, architecture.widths[0]
        whole = architecture.depth * tokens * width * (24 * width + 4 * tokens)
    return WORK_FACTOR * whole * last_layer / architecture.depth
