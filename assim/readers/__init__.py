"""Observations from users' files and objects, as one kind of table."""
