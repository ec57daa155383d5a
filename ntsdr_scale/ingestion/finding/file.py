from ntsdr_scale.ingestion.files import File, clean_name, names_of, reader_module  # noqa: F401  # TEMPORARY
