"""The numbers in the table, and its flags."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from astro_deboost._support._arrays import Array, hypot
from astro_deboost._support._flags import Flag
from astro_deboost._support._parallel import batches
from astro_deboost._support._threads import thread_count
from astro_deboost.inference.likelihoods._gaussian import GaussianLikelihood
from astro_deboost.inference.solvers._model import POOR_FIT_CHANCE, Model, Observations

from ._lattice import SummaryLattice
from ._percentiles import FIT, SCALARS, Percentiles

_SIGNIFICANT = 3.0  # in sigma: nearness to an end of the counts, and a pull by the prior
_FAR_BELOW_ZERO = -15.0  # in sigma: more likely a code for "no value" than a measurement
_UNEXPLAINED = 5.0  # in sigma
_ROWS_TO_CHECK = 2**15


@dataclass(frozen=True)
class Summary:
    """One row a source, NaN where there is no result. The last axis of a quantile is its level."""

    flux: Array  # [source, band, level]
    alpha: Array  # [source, index, level]
    p_population: Array  # [source, population]
    p_alpha_above: Array  # [source, 1], or [source, 0] with no index
    p_spurious: Array
    p_fit: Array  # [source, 1], or [source, 0] in one band
    detection: Array  # -1 where there is none
    flags: Array


@dataclass(frozen=True)
class Summariser:
    """Turns measurements into a `Summary`. The first of ``levels`` is the median."""

    model: Model
    levels: Array
    alpha_threshold: float
    _lattice: SummaryLattice = field(default_factory=SummaryLattice, repr=False)

    def __call__(self, flux: Array, noise: Array) -> Summary:
        rows, sources, flags = usable_sources(self.model, flux, noise)
        bands, indices, levels = len(self.model.bands), self.model.indices, len(self.levels)
        found = self._in_one_band(sources, noise[rows]) if bands == 1 else self._solve(sources)
        fit, two_modes, unconverged, impossible = found[:, FIT:].T

        median = found[np.arange(len(found)), sources.detection * levels]
        excess, total, at_face, error = (
            values[np.arange(len(found)), sources.detection]
            for values in (sources.excess, sources.total, *self.model.face_values(sources))
        )
        # The tenth allows for what a peak or a coarse pixel does to a very bright source.
        pulled = np.abs(at_face - median) > _SIGNIFICANT * error + median / 10
        is_poor = (fit < POOR_FIT_CHANCE) | self._is_between_templates(sources, found)
        is_poor |= sources.is_outlier
        flags[rows] |= (
            Flag.TWO_MODES * (two_modes > 0.5)
            | Flag.NOT_CONVERGED * (unconverged > 0.5)
            | Flag.PRIOR_DOMINATED * (pulled | (median < total) | (excess < 2 * total))
            | Flag.POOR_FIT * (is_poor & (impossible == 0))
            | Flag.OUT_OF_RANGE * (impossible > 0)
        ).astype(flags.dtype)

        found[impossible > 0] = np.nan
        values = found
        if len(rows) < len(flux):
            values = np.full((len(flux), found.shape[1]), np.nan)
            values[rows] = found
        detection = np.full(len(flux), -1, np.int8)
        detection[rows] = sources.detection
        fluxes, alphas, shares, scalars = np.split(
            values, [bands * levels, (bands + indices) * levels, -SCALARS], axis=1
        )
        return Summary(
            fluxes.reshape(len(flux), bands, levels),
            alphas.reshape(len(flux), indices, levels),
            shares if self.model.is_mixture else shares[:, :0],
            scalars[:, : min(indices, 1)],
            scalars[:, 1],
            scalars[:, 2 : 2 + (bands > 1)],
            detection,
            flags,
        )

    @property
    def _solve(self) -> Percentiles:
        return Percentiles(self.model, self.levels, self.alpha_threshold)

    def _in_one_band(self, sources: Observations, noise: Array) -> Array:
        """From the lattice, which has no axis for a fit's total flux."""
        from_lattice = partial(self._lattice.interpolate, self._solve, self.model, len(self.levels))
        if not (own := sources.has_total).any():
            return from_lattice(sources, noise)
        parts = self._solve(sources.take(own)), from_lattice(sources.take(~own), noise[~own])
        return np.vstack(parts)[np.argsort(np.argsort(~own, kind="stable"))]

    def _is_between_templates(self, sources: Observations, found: Array) -> Array:
        """p_fit sees no gaps in a library, but a source in one is left with unexplained flux."""
        if not self.model.has_library:
            return np.zeros(len(found), bool)
        levels = len(self.levels)
        at_face, error = self.model.face_values(sources)
        left = at_face - found[:, : len(self.model.bands) * levels : levels]
        return (sources.present & (left > _UNEXPLAINED * error)).any(axis=1)

    def nothing(self) -> Summary:
        """The summary of no sources, which shows the shapes."""
        empty = np.empty((0, len(self.model.bands)))
        return self(empty, empty)


def rows_at_once(model: Model, rows: int = 0) -> int:
    """How many sources make a piece of work. A table's ``rows`` go evenly among the threads."""
    size, threads = model.variables, thread_count()
    most = 2**15 // size**3 + 1 if size else 2**17
    pieces = threads * -(-rows // (threads * most))
    return max(-(-rows // pieces), most // 64) if rows else most // 16


def input_flags(model: Model, flux: Array, noise: Array) -> Array:
    """The flags that need no posterior."""
    return np.concatenate(
        [usable_sources(model, flux[p], noise[p])[2] for p in batches(len(flux), _ROWS_TO_CHECK)]
    )


def usable_rows(model: Model, flux: Array, noise: Array) -> Array:
    """The rows that can have a posterior."""
    parts = batches(len(flux), _ROWS_TO_CHECK)
    return np.concatenate([p.start + usable_sources(model, flux[p], noise[p])[0] for p in parts])


def usable_sources(model: Model, flux: Array, noise: Array) -> tuple[Array, Observations, Array]:
    """The rows that can have a posterior, their observations, and every row's flags so far."""
    rows = np.flatnonzero(np.isfinite(flux).any(axis=1))
    sources = model.observe(flux[rows], noise[rows])
    found, too_bright = np.zeros(len(rows), np.int32), np.zeros(len(rows), bool)
    at_face, error = model.face_values(sources)
    for b, band in enumerate(model.bands):
        present, is_detection = sources.present[:, b], sources.detection == b
        excess, total = sources.excess[:, b], sources.total[:, b]
        margin = _SIGNIFICANT * hypot(total, sources.calibration[:, b])
        faintest, brightest = band.flux_limits
        near_faint_end = (excess - margin < faintest) & (faintest > total)
        near_an_end = near_faint_end | (at_face[:, b] + _SIGNIFICANT * error[:, b] > brightest)
        beyond = is_detection & (excess - margin > np.exp(band.confusion.counts.high))
        bounded = is_detection | (present & model.is_mixture)
        far_below = present & (excess < _FAR_BELOW_ZERO * total)
        found[beyond | far_below | (bounded & near_an_end)] |= Flag.OUT_OF_RANGE
        too_bright |= beyond
        if not isinstance(band.likelihood.of_peaks, GaussianLikelihood):
            too_quiet = band.restorer.is_below_confusion(np.where(present, noise[rows, b], 1.0))
            found[is_detection & too_quiet] |= Flag.BELOW_CONFUSION
        is_valid = band.likelihood.is_valid(sources.readings(b))
        found[is_detection & ~is_valid] |= Flag.OUTSIDE_SIMULATION
    flags = np.zeros(len(flux), np.int32)
    flags[rows] = found
    if too_bright.any():
        return rows[~too_bright], sources.take(~too_bright), flags
    return rows, sources, flags
