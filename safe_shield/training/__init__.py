"""Agent presets, and experiments that train them."""
