"""The response to a point source: `Beam`, and the shapes behind it."""
