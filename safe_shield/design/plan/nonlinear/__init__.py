"""The search for a plan shield on a model with nonlinear terms. See docs/nonlinear.md."""
