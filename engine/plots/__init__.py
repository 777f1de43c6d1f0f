"""The report and the batch overview, as self-contained HTML pages."""
