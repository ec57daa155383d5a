from ntsdr_scale.ingestion.readers.images import *  # noqa: F403  # TEMPORARY
