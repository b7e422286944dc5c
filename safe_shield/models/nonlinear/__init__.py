"""A nonlinear model learned from a log, and how far it errs. See docs/nonlinear.md."""
