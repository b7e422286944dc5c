"""The run time of a plan shield with a nonlinear model."""
