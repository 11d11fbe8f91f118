"""Number counts as astropy models."""
