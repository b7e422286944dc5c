"""The search for a plan shield on a linear model. See docs/plan.md."""
