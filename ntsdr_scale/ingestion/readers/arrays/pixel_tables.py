from ntsdr_scale.ingestion.readers.pixel_tables import *  # noqa: F403  # TEMPORARY
