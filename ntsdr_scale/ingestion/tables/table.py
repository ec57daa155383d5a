from ntsdr_scale.ingestion.tables import ID_NAME, Table, fold, is_usual, read_table  # noqa: F401  # TEMPORARY
