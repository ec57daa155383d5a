"""Sources, the pilot, the streamed pass, checkpoints and the memory plan: the only dask graphs."""
