"""State space kernel machines: `assim.smooth`."""
