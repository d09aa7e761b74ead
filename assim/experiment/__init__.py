"""Experiment files and twin set-ups."""
