"""The search for a nonlinear model and for its backups."""
