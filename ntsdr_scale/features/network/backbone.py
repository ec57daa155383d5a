"""Running a pretrained network: from images to the tokens of some layers. PyTorch is imported on first use."""

import inspect
import math
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from ntsdr_scale._runtime.imports import require
from ntsdr_scale._runtime.threads import stop_if_abandoned
from ntsdr_scale.arrays import Array
from ntsdr_scale.exceptions import FitWarning
from ntsdr_scale.features.network.weights import Architecture, Weights

MAX_SIDE = 16  # a convolutional network's finer feature maps are averaged down to this many tokens per side
MAX_LOADED = 2  # networks that a process keeps in memory


@dataclass(frozen=True, eq=False)
class Tokens:
    """One layer's output for some images, in float32."""

    grid: Array  # (n, side, side, width)
    class_token: Array | None  # (n, width)


class _LastLayerDone(Exception):
    """Ends a forward pass once the wanted layers have run."""


class Backbone:
    """A loaded network. Several threads may call it at once."""

    def __init__(self, weights: Weights, device: str):
        self._torch = require("torch", "network")
        folder = weights.folder()
        self._architecture = Architecture.read(folder, weights.name)
        self._device = _usable_device(self._torch, device)
        model = _load_model(folder, weights.name, self._torch)
        self._model = getattr(model, "vision_model", model).eval().requires_grad_(False).to(self._device)
        self._final_norm = getattr(self._model, "layernorm", None) or getattr(self._model, "post_layernorm", None)
        parameters = inspect.signature(self._model.forward).parameters
        self._options = {name: True for name in ("interpolate_pos_encoding",) if name in parameters}
        self._running = threading.local()
        for number, layer in enumerate(self._layers(weights.name), start=1):
            layer.register_forward_hook(partial(self._keep, number))

    def tokens(self, images: Iterable[Array], size: int, layers: Sequence[int]) -> list[Tokens]:
        """Return each layer's tokens for ``images``, each (channels, rows, columns) in float32 from 0 to 1."""
        torch, architecture = self._torch, self._architecture
        stop_if_abandoned()
        with torch.inference_mode():
            pixels = torch.cat([self._resized(torch.from_numpy(image)[None], size) for image in images])
            if pixels.shape[1] != len(architecture.mean):  # gray is repeated by the broadcast below
                pixels = pixels.mean(dim=1, keepdim=True)
            mean, std = (torch.tensor(each)[:, None, None] for each in (architecture.mean, architecture.std))
            pixels = ((pixels - mean) / std).to(self._device, memory_format=torch.channels_last)
            outputs = self._running.outputs = dict.fromkeys(layers)
            try:
                with suppress(_LastLayerDone):
                    self._model(pixel_values=pixels, **self._options)
            finally:
                del self._running.outputs
            return [self._as_tokens(outputs[layer], size) for layer in layers]

    def _layers(self, name: str) -> Any:
        """Return the first list of modules that is as long as the network is deep."""
        for module in self._model.modules():
            if isinstance(module, self._torch.nn.ModuleList) and len(module) == self._architecture.depth:
                return module
        raise ValueError(f"The layers of the network {name} were not found. Take a vision transformer or a ResNet.")

    def _keep(self, number: int, module: object, inputs: object, output: Any) -> None:
        outputs = self._running.outputs
        if number in outputs:
            outputs[number] = output[0] if isinstance(output, tuple) else output
        if number == max(outputs):
            raise _LastLayerDone

    def _resized(self, image: Any, size: int) -> Any:
        if image.shape[-2:] == (size, size):
            return image
        return self._torch.nn.functional.interpolate(image, (size, size), mode="bicubic", antialias=True)

    def _as_tokens(self, output: Any, size: int) -> Tokens:
        functional, class_token = self._torch.nn.functional, None
        if output.ndim == 3:  # (n, n_tokens, width), with any class and register tokens first
            n, count, width = output.shape
            fits = getattr(self._final_norm, "normalized_shape", None) == (width,)
            output = self._final_norm(output) if fits and self._final_norm else functional.layer_norm(output, (width,))
            patch_size = self._architecture.patch_size
            side = size // patch_size if patch_size else math.isqrt(count)
            if count > side**2:
                class_token = output[:, 0].contiguous().cpu().numpy()
            output = output[:, count - side**2 :].reshape(n, side, side, width).permute(0, 3, 1, 2)
        if output.shape[-1] > MAX_SIDE and not self._architecture.patch_size:
            output = functional.adaptive_avg_pool2d(output, MAX_SIDE)
        return Tokens(output.permute(0, 2, 3, 1).contiguous().cpu().numpy(), class_token)


_loading = threading.Lock()
_loaded: dict[tuple[Weights, str], Backbone] = {}


def load_backbone(weights: Weights, device: str) -> Backbone:
    """Return the network, which each process loads once."""
    with _loading:
        if (weights, device) not in _loaded:
            backbone = Backbone(weights, device)
            while len(_loaded) >= MAX_LOADED:
                del _loaded[next(iter(_loaded))]
            _loaded[weights, device] = backbone
        return _loaded[weights, device]


class _TorchThreads:
    """PyTorch's number of threads is set per thread, but a new thread starts from the last value that any has set.

    So overlapping users all restore the value that the first of them found.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._original = 1

    @contextmanager
    def single(self) -> Iterator[None]:
        """Keep PyTorch to the calling thread, since dask supplies the parallelism."""
        torch = require("torch", "network")
        with self._lock:
            if not self._users:
                self._original = torch.get_num_threads()
            self._users += 1
            torch.get_num_threads()  # a new thread's first call would otherwise undo the next line later
            torch.set_num_threads(1)
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                torch.set_num_threads(self._original)


one_torch_thread = _TorchThreads().single


def check_device(device: object) -> str:
    """Return a ``device`` that PyTorch knows."""
    if device in ("auto", "cpu"):
        return str(device)
    torch = require("torch", "network")
    try:
        torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"device={device!r} is not known. Give 'auto', 'cpu', 'cuda', 'cuda:1' or 'mps'.") from None
    return str(device)


def _usable_device(torch: Any, device: str) -> Any:
    """A saved model, or a task, may come to a machine without the GPU that was asked for."""
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    if device == "auto":
        return accelerator or torch.device("cpu")
    wanted = torch.device(device)
    if wanted.type == "cpu" or (accelerator is not None and wanted.type == accelerator.type):
        return wanted
    message = f"device={device!r} is not available on this machine, so the network runs on the CPU."
    warnings.warn(message, FitWarning, stacklevel=2)
    return torch.device("cpu")


def _load_model(folder: object, name: str, torch: Any) -> Any:
    """Build one of the library's own classes. It would report the unused classification head at length."""
    transformers = require("transformers", "network")
    logging = transformers.utils.logging
    verbosity, had_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        with torch.random.fork_rng(devices=[]):  # unused parts are initialised at random
            model, report = transformers.AutoModel.from_pretrained(
                folder,
                dtype=torch.float32,
                local_files_only=True,
                trust_remote_code=False,
                use_safetensors=True,
                output_loading_info=True,
            )
    except Exception as error:  # the libraries raise many classes for a damaged file
        reason = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
        raise ValueError(
            f"The network {name} cannot be loaded by the transformers library without code of its own, or is damaged "
            f"({reason}). Take another, or download it again."
        ) from None
    finally:
        logging.set_verbosity(verbosity)
        if had_bars:
            logging.enable_progress_bar()
    unused = ("pooler", "mask_token", "num_batches_tracked", "text_", "projection.weight", "logit_", "layernorm.")
    if missing := sorted(key for key in report["missing_keys"] if not any(part in key for part in unused)):
        raise ValueError(f"The weights of the network {name} lack {missing[0]}, which would be random. Take another.")
    return model
