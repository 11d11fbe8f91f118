"""A prior, whichever way it was given, as populations seen in a list of bands."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import CountsLike
from astro_deboost._support._units import to_ghz
from astro_deboost.inference.sky._counts import CountsTable
from astro_deboost.inference.sky._prior import Component
from astro_deboost.inference.sky._sky import Sky
from astro_deboost.inference.sky._structure import POINTS, Structure
from astro_deboost.models.counts._curve import counts_curve
from astro_deboost.models.counts._published import warn_if_far

from ._components import Spectrum, band_levers, epoch_numbers
from ._population import DetectionBandPrior, Population, PriorLike


def counts_table(model: CountsLike) -> CountsTable:
    curve = counts_curve(model)
    return CountsTable.from_function(curve.log_dnds, curve.s_min, curve.s_max, curve.breaks)


def build_sky(
    prior: PriorLike,
    names: Sequence[str],
    frequencies: Sequence[float | None],
    epochs: Sequence[Hashable] = (),
    structure: Structure = POINTS,
) -> Sky:
    """``frequencies`` are in GHz, and may be None where the prior has no use for them."""
    sky = _sky_of_points(prior, names, frequencies, epochs)
    return replace(sky, counts=[counts.with_structure(structure) for counts in sky.counts])


def _sky_of_points(
    prior: PriorLike,
    names: Sequence[str],
    frequencies: Sequence[float | None],
    epochs: Sequence[Hashable],
) -> Sky:
    numbers, variability = epoch_numbers(epochs or [None] * len(names)), 0.0
    if isinstance(prior, Population):
        prior = [prior]
    if isinstance(prior, list | tuple):
        return _from_populations(prior, _log_frequencies(names, frequencies), numbers)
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
            return _from_band_counts(prior, names, _log_frequencies(names, frequencies), numbers)
        prior, variability = prior.counts[names[0]], prior.variability
    if len(names) > 1:
        raise TypeError(
            "With several bands the prior must join counts to a spectral index: give a "
            "DetectionBandPrior or a list of Population."
        )
    counts = counts_table(prior)
    warn_if_far(prior, frequencies[0], "the band")
    limits = float(np.exp(counts.low)), float(np.exp(counts.high))
    counts = counts.scattered(variability)
    return Sky(np.zeros((1, 0)), [[Component.of_one_band(counts)]], [counts], [limits], [True], [])


def _from_band_counts(
    prior: DetectionBandPrior, names: Sequence[str], log_frequency: Array, epochs: Array
) -> Sky:
    spectrum = Spectrum.of(prior.index, log_frequency, log_frequency[0])
    own = {
        b: (spectrum.at_band(b), counts_table(prior.counts[names[b]]))
        for b in np.argsort(log_frequency)
        if names[b] in prior.counts
    }
    made = {b: at.component(counts, prior.variability, epochs) for b, (at, counts) in own.items()}
    used = [b if b in own else next(iter(own)) for b in range(len(names))]
    return Sky(
        band_levers(log_frequency, spectrum.indices),
        [[made[k]] for k in used],
        [made[k].counts_at(b) for b, k in enumerate(used)],
        [_limits([own[k]], b) for b, k in enumerate(used)],
        [b in own for b in range(len(names))],
        [],
    )


def _from_populations(
    populations: Sequence[Population], log_frequency: Array, epochs: Array
) -> Sky:
    if not populations or not all(isinstance(item, Population) for item in populations):
        raise TypeError("A list given as the prior must hold one Population or more, and no other.")
    names = [population.name for population in populations]
    if len(set(names)) < len(names):
        raise ValueError(f"Each population needs a name of its own, not {names}.")
    parts, components, bands = [], [], range(len(log_frequency))
    for population in populations:
        reference = to_ghz(population.reference)
        spectrum = Spectrum.of(population.index, log_frequency, np.log(reference))
        warn_if_far(population.counts, reference, f"the reference of {population.name!r}")
        counts = counts_table(population.counts)
        parts.append((spectrum, counts))
        components.append(spectrum.component(counts, population.variability, epochs))
    limits = [_limits(parts, b) for b in bands]
    in_band = [[component.counts_at(b) for component in components] for b in bands]
    if len(bands) == 1:  # One band cannot measure the index, so it is integrated out.
        levers, components = np.zeros((1, 0)), list(map(Component.of_one_band, in_band[0]))
    else:
        levers = band_levers(log_frequency, max(component.indices for component in components))
    totals = [CountsTable.total(each) for each in in_band]
    return Sky(levers, [components] * len(bands), totals, limits, [True] * len(bands), names)


def _log_frequencies(names: Sequence[str], frequencies: Sequence[float | None]) -> Array:
    for name, frequency in zip(names, frequencies, strict=True):
        if frequency is None:
            raise ValueError(f"This prior needs the wavelength or frequency of band {name!r}.")
    log_frequency = np.log(np.array(frequencies, float))
    if (np.diff(np.sort(log_frequency)) < 1e-6).any():
        raise ValueError("Two bands have the same frequency, so no index joins them. Drop one.")
    return log_frequency


def _limits(parts: Sequence[tuple[Spectrum, CountsTable]], band: int) -> tuple[float, float]:
    """The range of flux in a band, for sources with each population's mean spectrum."""
    ranges = [
        np.add([counts.low, counts.high], spectrum.typical_log_ratio(band))
        for spectrum, counts in parts
    ]
    return float(np.exp(np.min(ranges))), float(np.exp(np.max(ranges)))
