from ntsdr_scale.ingestion.tables import is_number, parse_numbers  # noqa: F401  # TEMPORARY
