from ntsdr_scale.ingestion.readers.array_files import *  # noqa: F403  # TEMPORARY
