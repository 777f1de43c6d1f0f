"""Percolator's cross-validated, semi-supervised linear SVM."""
