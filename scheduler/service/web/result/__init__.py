"""The pages and downloads of one result."""
