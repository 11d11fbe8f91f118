"""The parts of `fit_counts`."""
