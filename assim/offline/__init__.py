"""One analysis of an existing ensemble, with no model."""
