from ntsdr_scale.ingestion.readers.pixel_tables import read  # noqa: F401  # TEMPORARY
