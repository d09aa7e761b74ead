"""A program as the model: its settings, its input and output, its restarts, and its process."""
