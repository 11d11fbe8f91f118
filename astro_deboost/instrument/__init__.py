"""Beams, bands and the matched filter. Import their names from `astro_deboost`."""
