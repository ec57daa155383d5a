from ntsdr_scale.ingestion.readers.ome import *  # noqa: F403  # TEMPORARY
