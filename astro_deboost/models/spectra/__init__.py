"""Spectral priors as astropy models."""
