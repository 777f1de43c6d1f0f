"""A spectral library: the best spectrum of each accepted precursor, annotated, with its time on one scale."""
