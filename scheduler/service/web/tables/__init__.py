"""Find rows in the tables of a stored result."""
