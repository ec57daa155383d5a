from ntsdr_scale.ingestion.readers.dicom import read, read_series  # noqa: F401  # TEMPORARY
