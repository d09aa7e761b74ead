"""Cluster files, batch scripts, and the workers that they start."""
