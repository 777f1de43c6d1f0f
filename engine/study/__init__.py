"""What a dataset says of its runs: counts by run, the quality of each, and their samples."""
