from ntsdr_scale.ingestion.collect import Samples  # noqa: F401  # TEMPORARY
