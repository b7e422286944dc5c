"""Searches for a shield. They may guess, because `proof` decides."""
