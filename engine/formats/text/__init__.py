"""Bytes to rows: compression, encodings, delimiters, numbers and XML."""
