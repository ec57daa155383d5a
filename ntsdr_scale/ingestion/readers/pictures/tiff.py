from ntsdr_scale.ingestion.readers.tiff import *  # noqa: F403  # TEMPORARY
