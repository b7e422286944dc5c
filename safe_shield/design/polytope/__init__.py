"""The search for a gain and a large contractive set."""
