"""The learned shield on many tasks with scripted controllers."""
