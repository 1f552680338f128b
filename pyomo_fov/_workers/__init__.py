"""Running tasks in processes or on Dask. It knows nothing of bounds."""
