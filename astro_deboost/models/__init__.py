"""Counts, spectral priors and populations. Import their names from `astro_deboost`."""
