"""Linear sketches of streams."""
