"""The dask graphs: sum, apply and checkpoint."""
