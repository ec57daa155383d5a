"""The peer for images: a convolutional network of three layers, trained on the CPU. It needs the extra "peers"."""

import math
from typing import Self

import numpy as np
import torch
from torch import nn

from ntsdr_scale.arrays import Array

WIDTHS = (16, 32, 64)
LAST_GRID = 3
BATCH, SCORING_BATCH = 64, 256
PEAK_RATE = 0.01


class Network:
    """Convolution, batch norm, ReLU and max pooling, three times, under AdamW with one cycle of the learning rate."""

    def __init__(self, epochs: int):
        self.epochs = epochs

    def fit(self, X: Array, y: Array) -> Self:
        """``X`` is (n, rows, columns) or (n, rows, columns, channels)."""
        torch.manual_seed(0)
        self.centre, self.scale = float(X[:2000].mean()), float(X[:2000].std())
        self.classes, codes = np.unique(y, return_inverse=True)
        self.layers = _layers(math.prod(X.shape[3:]), len(self.classes))
        optimiser = torch.optim.AdamW(self.layers.parameters())
        steps = self.epochs * math.ceil(len(X) / BATCH)
        rates = torch.optim.lr_scheduler.OneCycleLR(optimiser, PEAK_RATE, total_steps=steps)
        for _ in range(self.epochs):
            order = torch.randperm(len(X)).numpy()
            for start in range(0, len(X), BATCH):
                rows = order[start : start + BATCH]
                loss = nn.functional.cross_entropy(self._logits(X[rows]), torch.from_numpy(codes[rows]))
                optimiser.zero_grad()
                loss.backward()
                optimiser.step()
                rates.step()
        self.layers.eval()
        return self

    def score(self, X: Array, y: Array) -> float:
        with torch.no_grad():
            logits = [self._logits(X[start : start + SCORING_BATCH]) for start in range(0, len(X), SCORING_BATCH)]
        return float(np.mean(self.classes[torch.cat(logits).argmax(dim=1).numpy()] == y))

    def _logits(self, X: Array) -> torch.Tensor:
        pixels = (X.astype(np.float32).reshape(*X.shape[:3], -1) - self.centre) / self.scale
        return self.layers(torch.from_numpy(pixels).movedim(-1, 1))


def _layers(n_channels: int, n_classes: int) -> nn.Module:
    layers = nn.Sequential()
    for before, width in zip((n_channels, *WIDTHS), WIDTHS, strict=False):
        convolution = nn.Conv2d(before, width, kernel_size=3, padding="same", bias=False)
        layers.extend([convolution, nn.BatchNorm2d(width), nn.ReLU(), nn.MaxPool2d(2)])
    layers.extend([nn.AdaptiveAvgPool2d(LAST_GRID), nn.Flatten(), nn.Linear(WIDTHS[-1] * LAST_GRID**2, n_classes)])
    return layers.to(memory_format=torch.channels_last)
