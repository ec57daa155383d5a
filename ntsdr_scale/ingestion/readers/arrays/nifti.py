from ntsdr_scale.ingestion.readers.nifti import read  # noqa: F401  # TEMPORARY
