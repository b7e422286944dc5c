"""The polytope shield at run time."""
