"""What a run keeps, when, and whether it still fits."""
