"""From each sample to its strengths and mode vectors."""

from ntsdr_scale.features.decomposition.reference import decompose_reference

decompose = decompose_reference

__all__ = ["decompose", "decompose_reference"]
