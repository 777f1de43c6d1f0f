"""Fido: the posterior of each protein group, and the search for its parameters."""
