"""Turns a job into Dask tasks, and its finished stages into results."""
