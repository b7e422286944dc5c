"""The forward pass and the search of a critic shield."""
