"""From the files of one run to labelled PSMs with their features and keys."""
