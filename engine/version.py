"""Versions of the program and of what it stores."""

VERSION = "0.2.0"

# Of result folders and saved models. Later releases must still open every earlier one.
FORMAT_VERSION = 2

# Part of the key of all cached work. Raise it with any change that alters a result.
METHODS_VERSION = 11
