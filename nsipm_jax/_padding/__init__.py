"""Solving a problem in a larger structure that is prepared already."""
