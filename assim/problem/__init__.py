"""What is to be estimated, as the user states it and as arrays."""
