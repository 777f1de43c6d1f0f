"""A reader for each search engine's results. Readers give matches and scores, and compute no feature."""
