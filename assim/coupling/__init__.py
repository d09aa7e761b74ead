"""A user's function or program as the model."""
