"""What every part may need: settings, limits, random streams, safe writing and compiled loops."""
