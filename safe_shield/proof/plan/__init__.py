"""What a plan shield promises: its certificate, its tube and terminal set, and their recheck."""
