# fmt: off
from ntsdr_scale.ingestion.arguments import FOR_RECORDINGS, LABEL_SOURCES, Settings, asked_columns  # noqa: F401  # TEMPORARY
