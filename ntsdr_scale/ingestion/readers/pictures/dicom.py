from ntsdr_scale.ingestion.readers.dicom import *  # noqa: F403  # TEMPORARY
