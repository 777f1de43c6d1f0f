"""The functions that Dask runs, a file for each family."""
