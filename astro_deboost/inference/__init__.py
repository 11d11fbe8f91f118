"""Priors, P(D), likelihoods and posteriors on plain arrays, in mJy and arcsec. Private."""
