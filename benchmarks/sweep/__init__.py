"""Shielded against unshielded training, over plants, algorithms, arms and seeds."""
