"""The science, on arrays and Arrow tables. Knows no Dask and no web."""
