"""The problem and its parts."""
