"""Finding a pretrained network's files, and reading what they say about it. Nothing here imports PyTorch."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from ntsdr_scale._runtime.imports import require

DOWNLOADED_FILES = ["config.json", "preprocessor_config.json", "model*.safetensors", "model.safetensors.index.json"]
FOLDER_VARIABLE = "NTSDR_NETWORKS"  # a folder of networks' folders, for machines that keep them elsewhere
IMAGENET_MEAN, IMAGENET_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
USUAL_SIZE = 224


@dataclass(frozen=True)
class Weights:
    """The identity of a network's weights, as a saved model records it.

    Attributes
    ----------
    name : str
        The name on Hugging Face, or the absolute path of a folder.
    revision : str or None
        The commit on Hugging Face. None for a folder.
    checksum : str
        The SHA-256 of the weights' files, read in the order of their names.
    """

    name: str
    revision: str | None = field(compare=False)
    checksum: str

    @staticmethod
    def find(model: str | os.PathLike[str]) -> "Weights":
        """Identify the weights that a user names, and download them if they are not here."""
        text = os.path.expanduser(model)
        if os.path.isdir(text):
            name, revision = os.path.abspath(text), None
            folder = Path(name)
        elif _is_path(model):
            raise ValueError(
                f"The network {text} is not a folder. Give a folder with config.json and model.safetensors, or a name "
                "on Hugging Face such as 'facebook/dinov2-small'."
            )
        else:
            name, _, wanted = text.partition("@")
            folder = _download(name, wanted or None)
            revision = folder.name
        return Weights(name, revision, _checksum(folder, name))

    @property
    def pinned_name(self) -> str:
        """The ``model`` that asks for just these weights."""
        return f"{self.name}@{self.revision}" if self.revision else self.name

    def folder(self) -> Path:
        """Return a folder on this machine that holds these very weights."""
        other = None
        for folder in self._candidates():
            if (checksum := _checksum(folder, self.name)) == self.checksum:
                return folder
            other = folder, checksum
        remedy = f"Put the original in a folder {Path(self.name).name!r} and set {FOLDER_VARIABLE} to its parent"
        if other is None:
            raise FileNotFoundError(f"This model needs the network in {self.name}, which is not there. {remedy}.")
        raise ValueError(
            f"The network in {other[0]} has other weights than this model was fitted with: their checksum is "
            f"{other[1][:12]}, not {self.checksum[:12]} of {self.pinned_name}. {remedy}, or fit again."
        )

    def _candidates(self) -> Iterator[Path]:
        if (parent := os.environ.get(FOLDER_VARIABLE)) and (folder := Path(parent, Path(self.name).name)).is_dir():
            yield folder
        if self.revision is None:
            yield from filter(Path.is_dir, [Path(self.name)])
            return
        try:
            folder = _download(self.name, self.revision)
        except (ValueError, OSError):  # a mirror may serve the main branch alone
            folder = _download(self.name, None)
        yield folder


@dataclass(frozen=True)
class Architecture:
    """What a network's configuration says, which is enough to choose settings and to plan."""

    depth: int  # layers of a transformer, or stages of a convolutional network
    patch_size: int | None  # None for a network of stages
    widths: tuple[int, ...]  # of each layer's tokens
    training_size: int
    mean: tuple[float, ...]  # of each input channel, for values from 0 to 1
    std: tuple[float, ...]
    n_bytes: int

    @staticmethod
    def read(folder: Path, name: str) -> "Architecture":
        config = _read_json(folder / "config.json", name)
        config = config | (config.get("vision_config") or {})
        stages = config.get("hidden_sizes")
        if "embed_dim" in config and "depths" in config:  # Swin, whose stages end by halving the grid
            depth = len(config["depths"])
            stages = [config["embed_dim"] * 2 ** min(stage + 1, depth - 1) for stage in range(depth)]
        if stages:
            widths, patch_size = tuple(stages), None
        elif isinstance(config.get("patch_size"), int) and {"hidden_size", "num_hidden_layers"} <= set(config):
            widths, patch_size = (config["hidden_size"],) * config["num_hidden_layers"], config["patch_size"]
        else:
            raise ValueError(
                f"The network {name} is of the type {config.get('model_type')!r}, which is neither a vision "
                "transformer nor a convolutional network with stages. Take one such as 'facebook/dinov2-small' or "
                "'microsoft/resnet-50'."
            )
        file = folder / "preprocessor_config.json"
        processor = _read_json(file, name) if file.exists() else {}
        mean, std = _normalization(processor, config.get("num_channels", 3))
        size = _side(processor.get("crop_size")) or _side(processor.get("size")) or _side(config.get("image_size"))
        n_bytes = sum(each.stat().st_size for each in _weight_files(folder, name))
        return Architecture(len(widths), patch_size, widths, size or USUAL_SIZE, mean, std, n_bytes)


def _normalization(processor: dict[str, Any], n_channels: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    if processor.get("do_normalize") is False:
        return (0.0,) * n_channels, (1.0,) * n_channels

    def per_channel(value: Any, default: tuple[float, ...]) -> tuple[float, ...]:
        values = default if value is None else value if isinstance(value, list) else [value]
        return tuple(map(float, values)) if len(values) == n_channels else (sum(values) / len(values),) * n_channels

    return per_channel(processor.get("image_mean"), IMAGENET_MEAN), per_channel(
        processor.get("image_std"), IMAGENET_STD
    )


def _side(size: Any) -> int | None:
    if isinstance(size, dict):
        size = size.get("height") or size.get("shortest_edge")
    return size[0] if isinstance(size, list) else size


def _is_path(model: str | os.PathLike[str]) -> bool:
    return not isinstance(model, str) or os.path.isabs(model) or model.startswith((".", "~")) or model.count("/") > 1


def _download(name: str, revision: str | None) -> Path:
    """Return the folder of a model in Hugging Face's cache. One that is there already is not asked for again."""
    hub = require("huggingface_hub", "network")
    errors = require("huggingface_hub.errors", "network")
    options = {"revision": revision, "allow_patterns": DOWNLOADED_FILES}
    with suppress(OSError, ValueError):
        folder = Path(hub.snapshot_download(name, local_files_only=True, **options))
        if (folder / "config.json").exists() and _weight_files(folder, name):
            with suppress(errors.EntryNotFoundError, OSError):  # another program may have fetched the weights alone
                if hub.try_to_load_from_cache(name, "preprocessor_config.json", revision=revision) is None:
                    hub.hf_hub_download(name, "preprocessor_config.json", revision=revision)
            return folder
    try:
        return Path(hub.snapshot_download(name, **options))
    except errors.RevisionNotFoundError:
        raise ValueError(f"The network {name!r} has no revision {revision!r} on Hugging Face. Check it.") from None
    except Exception as error:  # the client raises the classes of whichever HTTP library it uses
        response = getattr(error, "response", None) or getattr(error.__cause__, "response", None)
        if isinstance(error, errors.HFValidationError) or getattr(response, "status_code", 0) in (401, 403, 404):
            raise ValueError(
                f"The network {name!r} is neither a folder nor a model that you can access on Hugging Face. Check its "
                "name, which is like 'facebook/dinov2-small'."
            ) from None
        raise ConnectionError(
            f"The network {name!r} is not on this machine, and Hugging Face cannot be reached "
            f"({type(error).__name__}). Connect to the internet, or give a folder that holds the network."
        ) from None


def _read_json(file: Path, name: str) -> dict[str, Any]:
    try:
        return dict(json.loads(file.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        raise ValueError(
            f"The network {name} has no readable {file.name}. Give a model in the format of the transformers library, "
            "as save_pretrained writes it."
        ) from None


def _weight_files(folder: Path, name: str) -> list[Path]:
    if files := sorted(folder.glob("model*.safetensors")):
        return files
    raise ValueError(
        f"The network {name} has no model.safetensors. Other formats are not read, since they can hold code. "
        "Convert it with the transformers library's from_pretrained and save_pretrained."
    )


def _checksum(folder: Path, name: str) -> str:
    files = _weight_files(folder, name)
    return _digest(tuple((file, file.stat().st_size, file.stat().st_mtime_ns) for file in files))


@lru_cache(maxsize=16)
def _digest(files: tuple[tuple[Path, int, int], ...]) -> str:
    digest = hashlib.sha256()
    for file, *_ in files:
        with file.open("rb") as stream:
            while block := stream.read(2**22):
                digest.update(block)
    return digest.hexdigest()
