"""Counts, spectra and the prior on S_max (eqs. 1 to 5 and 16)."""
