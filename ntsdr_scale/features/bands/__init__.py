"""Bands: which channels move together, and at what frequency."""

from ntsdr_scale.features.bands.decomposition import BandDecomposition

__all__ = ["BandDecomposition"]
