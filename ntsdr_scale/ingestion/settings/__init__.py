"""The arguments of ``ingest``: checked, recorded in a store, and taken from a model."""
