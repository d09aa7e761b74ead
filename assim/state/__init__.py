"""Fields and their layout as a vector, with times, units and member files."""
