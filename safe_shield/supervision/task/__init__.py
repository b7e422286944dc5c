"""Shielding a task from its limits alone, with no log beforehand."""
