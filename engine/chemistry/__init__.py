"""Masses, enzymes and fragment ions."""
