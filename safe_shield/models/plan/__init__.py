"""The models of a plan shield: memory, nonlinear terms, and the bounds on their errors."""
