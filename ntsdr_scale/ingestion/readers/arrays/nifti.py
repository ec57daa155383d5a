from ntsdr_scale.ingestion.readers.nifti import *  # noqa: F403  # TEMPORARY
