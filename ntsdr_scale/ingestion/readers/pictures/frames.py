from ntsdr_scale.ingestion.readers.pixels import image_part as picture_part  # noqa: F401  # TEMPORARY
