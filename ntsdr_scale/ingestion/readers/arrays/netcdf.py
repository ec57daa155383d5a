from ntsdr_scale.ingestion.readers.array_files import read, variables  # noqa: F401  # TEMPORARY
