from ntsdr_scale.ingestion.labels.label_files import LabelTable  # noqa: F401  # TEMPORARY
