"""TEMPORARY: use ingestion.geometry."""

from ntsdr_scale.ingestion.geometry import SampleGeometry as Form  # noqa: F401
