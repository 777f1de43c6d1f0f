"""The output folder, a dataset's summary, resuming, the cache, and the overview of a batch."""
