"""Tables and files in, columns out. Import the public names from `astro_deboost`."""
