"""The search for a model with memory, and for a backup that leaves the most room."""
