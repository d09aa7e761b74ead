"""Scores computed from a result."""
