"""Mascot's result files (.dat)."""
