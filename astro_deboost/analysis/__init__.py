"""Validation, number counts, fits and prior checks. Import their names from `astro_deboost`."""
