"""Tiny networks with random weights, and synthetic images for them."""

import json
from contextlib import contextmanager

import numpy as np

MEAN, STD = [0.4, 0.5, 0.6], [0.2, 0.3, 0.25]
TRANSFORMER = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "patch_size": 4, "image_size": 16}
CONFIGS = {
    "dinov2": TRANSFORMER,
    "vit": TRANSFORMER | {"intermediate_size": 32},
    "dinov2_with_registers": TRANSFORMER | {"num_register_tokens": 9},
    "resnet": {"embedding_size": 8, "hidden_sizes": [8, 16], "depths": [1, 1], "layer_type": "basic"},
    "convnext": {"hidden_sizes": [8, 16], "depths": [1, 1], "num_stages": 2},
}


def save_network(folder, kind="dinov2", seed=0):
    import torch
    import transformers

    torch.manual_seed(seed)
    transformers.AutoModel.from_config(transformers.AutoConfig.for_model(kind, **CONFIGS[kind])).save_pretrained(folder)
    (folder / "preprocessor_config.json").write_text(json.dumps({"image_mean": MEAN, "image_std": STD, "size": 16}))
    return folder


def images(n=90, seed=0, shape=(16, 16)):
    """Gray noise with a square at a random place, which is red, green or blue by its class."""
    random, y = np.random.default_rng(seed), np.arange(n) % 3
    X = random.integers(60, 120, (n, *shape, 3), dtype=np.uint8)
    for image, label, row, column in zip(X, y, *(random.integers(0, side - 7, n) for side in shape), strict=True):
        image[row : row + 8, column : column + 8, label] = 250
    return X, y


@contextmanager
def counting_images(layer_type=None):
    """Yield a list that gains the size of each batch that enters a network in this process, or a layer of this type."""
    import torch

    counts = []

    def count(module, inputs):
        is_first = isinstance(module, torch.nn.Conv2d) and module.in_channels == 3
        if type(module).__name__ == layer_type if layer_type else is_first:
            counts.append(len(inputs[0]))

    with torch.nn.modules.module.register_module_forward_pre_hook(count):
        yield counts
