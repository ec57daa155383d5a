"""TEMPORARY."""

from ntsdr_scale.ingestion.scans import join_series, select_scans  # noqa: F401
