"""The `safe-shield` command."""
