"""Models that a run's confident peptides teach, and the features that they give its matches."""
