"""Mock skies and the likelihood made from them. Import their names from `astro_deboost`."""
