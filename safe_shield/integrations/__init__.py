"""Module paths that stored env specs name."""
