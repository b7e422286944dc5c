"""The networks of a critic shield, as arrays."""
