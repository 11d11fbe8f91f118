"""From a finder's table to measurements, and from results to columns."""
