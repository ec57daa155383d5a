from ntsdr_scale.ingestion.labels.columns import subjects_or_files  # noqa: F401  # TEMPORARY
