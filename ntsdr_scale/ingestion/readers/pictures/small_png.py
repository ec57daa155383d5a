from ntsdr_scale.ingestion.readers.images import SMALL_PNG_BYTES as FILE_BYTES  # noqa: F401  # TEMPORARY
from ntsdr_scale.ingestion.readers.images import decode_small_pngs  # noqa: F401
