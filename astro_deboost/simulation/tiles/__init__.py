"""Makes the tiles of a mock survey on plain arrays: sources, then beams and noise."""
