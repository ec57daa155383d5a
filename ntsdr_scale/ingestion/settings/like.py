"""TEMPORARY."""

from ntsdr_scale.ingestion.like import Fitted, Like, inherited_settings, record  # noqa: F401
