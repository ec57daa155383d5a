from ntsdr_scale.ingestion.tables import Row, find_encoding, split_lines, tidy  # noqa: F401  # TEMPORARY
