"""Training a critic shield. This is the only place for torch."""
