"""4DVAR and its Levenberg-Marquardt loop."""
