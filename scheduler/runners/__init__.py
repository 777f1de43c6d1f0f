"""Where tasks run: threads, a Dask cluster, or a batch system."""
