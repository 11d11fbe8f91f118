"""Bayesian flux deboosting for millimetre, submillimetre and radio surveys."""
