"""A prior, whichever way it was given, as populations seen in a list of bands."""

from collections.abc import Sequence

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import CountsLike
from astro_deboost._support._units import to_ghz
from astro_deboost.inference.sky._counts import CountsTable
from astro_deboost.inference.sky._index import IndexPrior
from astro_deboost.inference.sky._prior import Component
from astro_deboost.inference.sky._sky import Sky
from astro_deboost.models.counts._curve import counts_curve
from astro_deboost.models.counts._published import warn_if_far
from astro_deboost.models.spectra._index import IndexLike, index_prior

from ._population import DetectionBandPrior, Population, PriorLike


def counts_table(model: CountsLike) -> CountsTable:
    curve = counts_curve(model)
    return CountsTable.from_function(curve.log_dnds, curve.s_min, curve.s_max, curve.breaks)


def build_sky(prior: PriorLike, names: Sequence[str], frequencies: Sequence[float | None]) -> Sky:
    """``frequencies`` are in GHz, and may be None where the prior has no use for them."""
    if isinstance(prior, Population):
        prior = [prior]
    if isinstance(prior, list | tuple):
        return _from_populations(prior, _log_frequencies(names, frequencies))
    if isinstance(prior, DetectionBandPrior):
        unknown = sorted(set(prior.counts) - set(names))
        if unknown and (len(names) > 1 or names[0] not in prior.counts):
            raise ValueError(
                f"The prior has counts for {unknown}, but the bands are {list(names)}."
            )
        if len(names) > 1:
            for name, frequency in zip(names, frequencies, strict=True):
                if name in prior.counts:
                    warn_if_far(prior.counts[name], frequency, f"band {name!r}")
            return _from_band_counts(prior, names, _log_frequencies(names, frequencies))
        prior = prior.counts[names[0]]
    if len(names) > 1:
        raise TypeError(
            "With several bands the prior must join counts to a spectral index: give a "
            "DetectionBandPrior or a list of Population."
        )
    counts = counts_table(prior)
    warn_if_far(prior, frequencies[0], "the band")
    component = Component(counts, IndexPrior(), np.zeros(0))
    return Sky(np.zeros((1, 0)), [[component]], [counts], [_limits([component])], [True], [])


def _from_band_counts(prior: DetectionBandPrior, names: Sequence[str], log_frequency: Array) -> Sky:
    index = _index_prior_for_bands(prior.index, log_frequency)
    levers = np.array([_lever(value, log_frequency, index.size) for value in log_frequency])
    own = {
        b: Component(counts_table(prior.counts[names[b]]), index, levers[b])
        for b in np.argsort(log_frequency)
        if names[b] in prior.counts
    }
    components = [[own.get(b, next(iter(own.values())))] for b in range(len(names))]
    return Sky(
        levers,
        components,
        [band[0].counts_at(lever) for band, lever in zip(components, levers, strict=True)],
        [_limits(band, lever) for band, lever in zip(components, levers, strict=True)],
        [b in own for b in range(len(names))],
        [],
    )


def _from_populations(populations: Sequence[Population], log_frequency: Array) -> Sky:
    if not populations or not all(isinstance(item, Population) for item in populations):
        raise TypeError("A list given as the prior must hold one Population or more, and no other.")
    names = [population.name for population in populations]
    if len(set(names)) < len(names):
        raise ValueError(f"Each population needs a name of its own, not {names}.")
    components = []
    for population in populations:
        index = _index_prior_for_bands(population.index, log_frequency)
        reference = to_ghz(population.reference)
        warn_if_far(population.counts, reference, f"the reference of {population.name!r}")
        lever = _lever(np.log(reference), log_frequency, index.size)
        components.append(Component(counts_table(population.counts), index, lever))
    sizes = {component.index.size for component in components}
    if len(sizes) > 1:
        raise ValueError(
            "Either every population has one index, or every one has an index for each pair of "
            "bands. For a near power law, use a strongly correlated MultivariateGaussianIndex."
        )
    levers = np.array([_lever(value, log_frequency, min(sizes)) for value in log_frequency])
    limits = [_limits(components, lever) for lever in levers]
    in_band = [[component.counts_at(lever) for component in components] for lever in levers]
    if len(levers) == 1:  # One band cannot measure the index, so it is integrated out.
        levers = np.zeros((1, 0))
        components = [Component(counts, IndexPrior(), levers[0]) for counts in in_band[0]]
    totals = [CountsTable.total(parts) for parts in in_band]
    return Sky(levers, [components] * len(levers), totals, limits, [True] * len(levers), names)


def _log_frequencies(names: Sequence[str], frequencies: Sequence[float | None]) -> Array:
    for name, frequency in zip(names, frequencies, strict=True):
        if frequency is None:
            raise ValueError(f"This prior needs the wavelength or frequency of band {name!r}.")
    log_frequency = np.log(np.array(frequencies, float))
    if (np.diff(np.sort(log_frequency)) < 1e-6).any():
        raise ValueError("Two bands have the same frequency, so no index joins them. Drop one.")
    return log_frequency


def _index_prior_for_bands(index: IndexLike, log_frequency: Array) -> IndexPrior:
    prior = index_prior(index, log_frequency[-1] < log_frequency[0])
    pairs = len(log_frequency) - 1
    if prior.size != pairs and (prior.size > 1 or (isinstance(index, tuple) and pairs)):
        raise ValueError(
            f"The spectral prior has {prior.size} indices, but {pairs + 1} bands make {pairs} "
            "neighbouring pairs. Give one for each pair, or a single prior for one power law."
        )
    return prior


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


def _limits(components: Sequence[Component], lever: Array | None = None) -> tuple[float, float]:
    """The range of flux in a band, for sources with each population's mean spectrum."""
    ranges = [
        c.flux_range(c.lever if lever is None else lever, np.array([c.index.mean] * 2))
        for c in components
    ]
    return float(np.exp(np.min(ranges))), float(np.exp(np.max(ranges)))
