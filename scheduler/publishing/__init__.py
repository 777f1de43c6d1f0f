"""The output folder, a dataset's summary, and the overview of a batch."""
