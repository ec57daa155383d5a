from ntsdr_scale.ingestion.readers.tiff import read  # noqa: F401  # TEMPORARY
