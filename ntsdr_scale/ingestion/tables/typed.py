from ntsdr_scale.ingestion.tables import PARQUET_MARK, arrow_rows, value_text  # noqa: F401  # TEMPORARY
