"""Whether the counts describe a map, from how many of its pixels stand high above the noise."""

from dataclasses import dataclass

import numpy as np

from astro_deboost._support._arrays import Array, gauss_legendre
from astro_deboost.inference.confusion._clipping import Histogram

from ._plan import Plan

#: How the warnings of a search about its counts begin, as a regular expression.
ABOUT_THE_COUNTS = "The (counts do not describe|rms of) the map"

_EDGES = np.array([3.0, 4.5, 9.0])  # in clipped rms, above the clipped level
_DEPTHS = (np.arange(3) + 0.5) / 3  # the quantiles of the noise that stand for it
_TOLERANCE, _SIGNIFICANT = 1.5, 3.0  # a factor, and standard deviations beyond it


@dataclass(frozen=True)
class Tail:
    """The ``area`` of plain sky in square arcsec, and the parts of it between the `_EDGES`."""

    area: float
    high: Array
    noise: Array  # [kind, quantile]: the instrumental noise as given, and the clipped rms

    @classmethod
    def of(cls, height: Array, area: float, noise: Array, rms: Array) -> "Tail":
        """``height`` is NaN where the sky is not plain."""
        known = np.isfinite(height)
        high = np.histogram(height[height >= _EDGES[0]], _EDGES)[0] / max(known.sum(), 1)
        stride = 1 + known.size // 20_000
        samples = [np.broadcast_to(each, known.shape)[known][::stride] for each in (noise, rms)]
        return cls(area, area * high, np.quantile(samples, _DEPTHS, axis=1).T)


def misfit(plan: Plan, tails: list[Tail], is_instrumental: bool) -> str | None:
    """Eq. M40: a warning, if the sources' part of the tail is far from what the counts predict."""
    from scipy.special import ndtr

    assert plan.restorer is not None
    area, found = sum(each.area for each in tails), np.sum([each.high for each in tails], 0)
    noise, rms = np.quantile(
        np.hstack([each.noise for each in tails]), _DEPTHS, 1, method="hazen"
    ).T
    expected = area * _predicted(plan, noise if is_instrumental else None, rms)
    gaussian = np.minimum(area * np.diff(ndtr(_EDGES)), expected)
    least, most = (gaussian + (expected - gaussian) * _TOLERANCE**power for power in (-1, 1))
    # The area that one high peak adds, which sets the Poisson scatter.
    each = np.pi * plan.response.fwhm**2 / np.log(16) * np.diff(np.log(_EDGES))
    nearest = np.clip(found, least, most)
    clustering = plan.restorer.confusion.counts.structure.clustering
    field = 0.0 if clustering is None else clustering.in_disc(area)
    error = np.sqrt(each * (np.maximum(nearest, (found + nearest) / 2) + each) + field * nearest**2)
    worst = np.argmax(abs(found - nearest) / error)
    if abs(found - nearest)[worst] < _SIGNIFICANT * error[worst]:
        return None
    low, high = _EDGES[worst : worst + 2]
    return (
        f"The counts do not describe the map {plan.sky.name!r}: {found[worst] / area:.2%} of it is "
        f"{low:g} to {high:g} times its rms, and they predict {expected[worst] / area:.2%}. Fluxes "
        "near the threshold will be biased. Check the beam and units, or fit the map's own counts "
        "with fit_counts (--fit-counts on the command line)."
    )


def _predicted(plan: Plan, noise: Array | None, rms: Array) -> Array:
    """The share of P(D) between the edges. Without ``noise``, that is what the rms leaves."""
    restorer = plan.restorer
    assert restorer is not None
    histogram = Histogram(restorer.confusion, restorer.confusion.response)
    nodes, weights = gauss_legendre(6)
    noise = restorer.noise_levels(rms)[0] if noise is None else noise
    heights = (_EDGES[:-1, None] + np.diff(_EDGES)[:, None] * nodes).ravel()
    density = [
        scale * np.exp(histogram.log_density(level + scale * heights, n, scale))
        for level, scale, n in zip(restorer.level(noise), rms, noise, strict=True)
    ]
    return np.mean(density, axis=0).reshape(-1, len(nodes)) @ weights * np.diff(_EDGES)
