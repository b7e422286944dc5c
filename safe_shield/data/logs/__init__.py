"""Readers that turn log files into transitions."""
