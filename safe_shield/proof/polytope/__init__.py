"""What a polytope shield promises, and its recheck."""
