"""One population in a list of bands: its variables, and how each band's flux depends on them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.inference.sky._counts import CountsTable
from astro_deboost.inference.sky._index import GaussianFactor, IndexPrior
from astro_deboost.inference.sky._library import LibraryFactor
from astro_deboost.inference.sky._prior import Component
from astro_deboost.models.spectra._index import IndexLike, index_prior
from astro_deboost.models.spectra._templates import Spectra, library_at

_SAME_BAND = 0.01  # in ln frequency: a reference this near a band shares its scatter


@dataclass(frozen=True)
class Spectrum:
    """A spectral prior in some bands, as in a `Component`."""

    index: IndexPrior
    levers: Array
    indices: int
    lever: Array  # of the reference
    shift: float = 0.0  # ln of the flux at that lever over the flux at the reference

    @classmethod
    def of(cls, given: IndexLike, log_frequency: Array, reference: float) -> "Spectrum":
        """Frequencies are ln GHz."""
        if isinstance(given, Spectra):
            return cls._of_library(given, log_frequency, reference)
        index = index_prior(given, log_frequency[-1] < log_frequency[0])
        pairs = len(log_frequency) - 1
        if index.size != pairs and (index.size > 1 or (isinstance(given, tuple) and pairs)):
            raise ValueError(
                f"The spectral prior has {index.size} indices, but {pairs + 1} bands make {pairs} "
                "neighbouring pairs. Give one for each pair, or a single prior for one power law."
            )
        lever = _lever(reference, log_frequency, index.size)
        return cls(index, band_levers(log_frequency, index.size), index.size, lever)

    @classmethod
    def _of_library(cls, spectra: Spectra, log_frequency: Array, reference: float) -> "Spectrum":
        """Eq. M31. A reference that is not a band adds a variable: its colour to the first."""
        log_flux, weight = library_at(spectra, np.exp(np.append(log_frequency, reference)))
        bands, nearest = len(log_frequency), int(np.argmin(abs(log_frequency - reference)))
        pairs = np.diff(np.eye(bands + 1)[:bands], axis=0) / np.diff(log_frequency)[:, None]
        levers = np.tri(bands, bands - 1, -1) * np.diff(log_frequency)
        if abs(log_frequency[nearest] - reference) < _SAME_BAND:
            variables, lever = pairs, levers[nearest]
            shift = float(np.average(log_flux[:, nearest] - log_flux[:, -1], weights=weight))
        else:
            variables = np.vstack([pairs, np.eye(bands + 1)[-1] - np.eye(bands + 1)[0]])
            levers, lever, shift = np.pad(levers, ((0, 0), (0, 1))), np.eye(bands)[-1], 0.0
        blur = spectra.scatter**2 * variables @ variables.T
        factors = [LibraryFactor(log_flux @ variables.T, weight, blur)] if len(blur) else []
        return cls(IndexPrior(factors), levers, bands - 1, lever, shift)

    def at_band(self, band: int) -> "Spectrum":
        """The same with one of the bands as its reference."""
        return replace(self, lever=self.levers[band], shift=0.0)

    def typical_log_ratio(self, band: int) -> float:
        """The mean ln of the flux in a band over that at the reference."""
        return float((self.levers[band] - self.lever) @ self.index.mean) + self.shift

    def component(self, counts: CountsTable, variability: float, epochs: Array) -> Component:
        """Eq. M32. ``epochs`` numbers each band's epoch, from 0."""
        index, lever, levers, size = self.index, self.lever, self.levers, epochs.max() + 1
        if self.shift:
            counts = counts.shifted(self.shift)
        if variability and size > 1:
            covariance = variability**2 * (np.eye(size - 1) + 1)
            index = index.times(GaussianFactor(np.zeros(size - 1), covariance))
            lever = np.append(lever, np.full(size - 1, 1 / size))
            levers = np.hstack([levers, np.eye(size)[epochs, 1:]])
        counts = counts.scattered(variability / np.sqrt(size))
        return Component(counts, index, lever, levers, self.indices)


def epoch_numbers(labels: Sequence[Hashable]) -> Array:
    """Number the labels from 0. 2011 and "2011" are one label."""
    words = [str(label) for label in labels]
    first = [
        next(k for k, other in enumerate(labels) if words[k] == word or other == label)
        for label, word in zip(labels, words, strict=True)
    ]
    return np.unique(first, return_inverse=True)[1]


def band_levers(log_frequency: Array, indices: int) -> Array:
    return np.array([_lever(value, log_frequency, indices) for value in log_frequency])


def _lever(target: float, log_frequency: Array, indices: int) -> Array:
    """How ln flux at a frequency, less that in the first band, depends on each index."""
    if indices == 1:
        return np.array([target - log_frequency[0]])
    steps = np.diff(log_frequency)
    fraction = (target - log_frequency[:-1]) / steps
    # The nearest pair that spans the frequency holds there; beyond the bands, the nearest pair.
    outside = np.maximum(np.maximum(-fraction, fraction - 1), 0.0) * np.abs(steps)
    at_band = np.isclose(fraction, 0, atol=1e-12) | np.isclose(fraction, 1, rtol=0, atol=1e-12)
    pair = int(np.argmax(at_band) if at_band.any() else np.lexsort((np.abs(steps), outside))[0])
    return np.where(np.arange(indices) < pair, 1.0, (np.arange(indices) == pair) * fraction) * steps
