"""The farm service: a queue of jobs in a database, a Dask scheduler, and the web server in front."""
