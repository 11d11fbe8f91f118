"""Plots of posteriors, boosting, completeness, number counts and coverage. They need matplotlib.

Each function draws on ``ax``, or else on a new figure, and returns the axes.
"""

from ._sources import flux_alpha, flux_flux, posterior, spectrum
from ._surveys import boosting, completeness, counts, coverage

__all__ = [
    "boosting",
    "completeness",
    "counts",
    "coverage",
    "flux_alpha",
    "flux_flux",
    "posterior",
    "spectrum",
]
