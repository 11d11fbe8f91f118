"""Which column holds the flux, its noise and the positions, and what its cells mean."""
