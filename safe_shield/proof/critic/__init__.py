"""The record of a critic shield."""
