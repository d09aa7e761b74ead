"""Which observations each part of the state listens to."""
