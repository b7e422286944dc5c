"""The plan shield at run time."""
