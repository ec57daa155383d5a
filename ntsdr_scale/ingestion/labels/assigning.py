from ntsdr_scale.ingestion.labels.label_files import LabelArray  # noqa: F401  # TEMPORARY
