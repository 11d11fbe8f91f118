"""Several bands that see one source of unknown size: eq. M30 of docs/method.rst.

The size is one more variable for the sampler. A larger source must be brighter to give the same
peaks, so the posterior is a thin, curved ridge. It is sampled in variables that straighten it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from astro_deboost._support._arrays import Array, relative_exp
from astro_deboost.inference.likelihoods._integrated import FittedReadings
from astro_deboost.inference.sky._index import GaussianFactor

from ._density import Density
from ._sampler import SampledSolution, solve_by_sampling

_ANY_FLUX = 100.0  # a variance of ln S_max that says nothing
_SCAN = np.linspace(-6.0, 6.0, 49)
_ZOOMS = 5


def solve_with_size(density: Density, effort: float) -> SampledSolution:
    straight = _Straightened.of(density)
    found = solve_by_sampling(straight, effort)
    points = straight.restored(found.points)[0]
    return replace(found, density=density, points=points, spacing=None)


@dataclass(frozen=True)
class _Straightened(Density):
    """Over the flux and indices that give the same peaks at a likely size, and the size.

    The fields of `Density` are those of a point source with such fluxes, and only guide the search.
    """

    plain: Density
    centre: Array  # [source, 1]: the likely deviate of the size
    spread: Array
    gain: Array  # [source, variable, band]

    @classmethod
    def of(cls, density: Density) -> "_Straightened":
        model, own, sources = density.model, density.component, density.sources
        gain, precision, misfit = _colour_fit(density)
        centre, spread = _likely_size(density, precision, misfit)
        factor = np.exp(np.hstack(model.dimming(centre, sources.is_outlier[:, None])))
        brightened = replace(
            sources,
            **{name: getattr(sources, name) * factor for name in _IN_MJY},
            covariance=sources.covariance * factor[:, :, None] * factor[:, None],
        )
        component = replace(
            own,
            index=own.index.times(GaussianFactor(np.zeros(1), np.eye(1))),
            lever=np.append(own.lever, 0.0),
            levers=np.pad(own.levers, ((0, 0), (0, 1))),
        )
        bands = [replace(band, likelihood=band.likelihood.of_peaks) for band in model.bands]
        guide = replace(density, model=replace(model, bands=bands), component=component)
        fields = vars(replace(guide, sources=brightened))
        return cls(**fields, plain=density, centre=centre, spread=spread, gain=gain)

    def take(self, rows: Array | slice) -> "_Straightened":
        own = {name: getattr(self, name)[rows] for name in ("centre", "spread", "gain")}
        return replace(self, sources=self.sources.take(rows), plain=self.plain.take(rows), **own)

    def restored(self, points: Array) -> tuple[Array, Array, list[Array]]:
        """The true variables ``[source, variable, point]``, the deviate and each band's dimming."""
        deviate = self.centre + self.spread * points[:, -1]
        dimming, likely = (
            self.model.dimming(z, self.sources.is_outlier[:, None]) for z in (deviate, self.centre)
        )
        more = np.stack(dimming, axis=1) - np.stack(likely, axis=1)
        return points[:, :-1] + self.gain @ more, deviate, dimming

    def log_density(
        self, log_flux: Array, alpha: Sequence[Array], dimming: Sequence[Array] = ()
    ) -> Array:
        points = np.stack(np.broadcast_arrays(log_flux, *alpha), axis=1)
        points, deviate, dimming = self.restored(points.reshape(*points.shape[:2], -1))
        log_size = np.log(self.spread / np.sqrt(2 * np.pi)) - deviate**2 / 2
        result = self.plain.log_density(points[:, 0], list(points[:, 1:].swapaxes(0, 1)), dimming)
        result += log_size
        return result.reshape(alpha[0].shape)


_IN_MJY = "flux", "excess", "instrumental", "total", "calibration"


def _colour_fit(density: Density) -> tuple[Array, Array, Array]:
    """A straight-line fit of the variables to ln of the peaks, with the prior taken as normal.

    Returns how the variables follow each band, and the precision of the peaks' departures from the
    prior's mean, and those departures.
    """
    sources, index = density.sources, density.component.index
    design = np.array([[1.0, *density.lever(band)] for band in range(len(density.model.bands))])
    flux = np.maximum(sources.excess, sources.total)
    noise = sources.covariance / (flux[:, :, None] * flux[:, None])
    is_faint = ~sources.present | (sources.excess < 2 * sources.total)
    noise = noise + np.eye(len(design)) * (1e4 * is_faint[:, None] + 1e-9)
    prior = np.diag(np.append(_ANY_FLUX, np.zeros(index.size)))
    prior[1:, 1:] = index.covariance
    precision = np.linalg.inv(noise + design @ prior @ design.T)
    misfit = np.log(flux / flux[:, [density.pivot]]) - design[:, 1:] @ index.mean
    return prior @ design.T @ precision, precision, misfit


def _likely_size(density: Density, precision: Array, misfit: Array) -> tuple[Array, Array]:
    """Roughly the mean and rms of the deviate, ``[source, 1]``, given colours and totals."""
    model, sources = density.model, density.sources
    centre, spread = np.zeros((len(misfit), 1)), np.ones((len(misfit), 1))
    for _ in range(_ZOOMS):
        deviate = centre + spread * _SCAN
        dimming = model.dimming(deviate, sources.is_outlier[:, None])
        left = misfit[:, :, None] + np.stack(dimming, axis=1)
        log_weight = -(deviate**2 + (left * (precision @ left)).sum(axis=1)) / 2
        for b, band in enumerate(model.bands):
            readings, broadening = sources.readings(b), band.likelihood.conditions.broadening
            if isinstance(readings, FittedReadings) and broadening is not None:
                log_weight += readings.shaped(2).log_density_of_size(broadening, dimming[b])
        weight = relative_exp(log_weight - log_weight.max(axis=1, keepdims=True))
        weight /= weight.sum(axis=1, keepdims=True)
        centre = np.vecdot(weight, deviate)[:, None]
        variance = np.vecdot(weight, (deviate - centre) ** 2)[:, None]
        is_at_end = weight[:, [0, -1]].sum(axis=1, keepdims=True)
        spread = np.sqrt(variance + spread**2 * ((_SCAN[1] - _SCAN[0]) ** 2 / 4 + is_at_end))
    return centre, spread
