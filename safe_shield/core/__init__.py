"""Errors, limits, files and geometry that every stage shares."""
