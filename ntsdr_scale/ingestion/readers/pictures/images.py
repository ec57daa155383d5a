from ntsdr_scale.ingestion.readers.images import read  # noqa: F401  # TEMPORARY
