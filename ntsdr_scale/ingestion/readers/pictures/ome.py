from ntsdr_scale.ingestion.readers.ome import read  # noqa: F401  # TEMPORARY
