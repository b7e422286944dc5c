"""The linear fit of a polytope shield, and the bounds on its error."""
