"""The numbers in the table: quantiles, probabilities and flags."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

import numpy as np

from astro_deboost._support._arrays import IMPOSSIBLE, Array, hypot
from astro_deboost._support._flags import Flag
from astro_deboost._support._parallel import batches
from astro_deboost._support._threads import thread_count
from astro_deboost.inference.likelihoods._gaussian import GaussianLikelihood
from astro_deboost.inference.solvers._marginal import Marginal
from astro_deboost.inference.solvers._model import POOR_FIT_CHANCE, Model, Observations
from astro_deboost.inference.solvers._posterior import (
    MOST_EFFORT,
    Posterior,
    posteriors,
    solved_once,
)
from astro_deboost.inference.solvers._sampler import FIRST_LOOK

from ._fit_check import p_fit
from ._lattice import SummaryLattice

_SIGNIFICANT = 3.0  # in sigma: nearness to an end of the counts, and a pull by the prior
_FAR_BELOW_ZERO = -15.0  # in sigma: more likely a code for "no value" than a measurement
_MODE_LEVELS = np.concatenate([[0.005, 0.02], np.linspace(0.05, 0.95, 19), [0.98, 0.995]])
_SCALARS, _FIT = 6, -4  # the last columns of a solved row, and the place of p_fit
_UNEXPLAINED = 5.0  # in sigma
_ROWS_TO_CHECK = 2**15
_MOST_ERROR = 0.014  # of an error bar, by an estimate that is rarely three times too low
_MOST_FOR_A_LOOK, _TAIL_FOR_A_LOOK = 3, 0.04  # variables, and the chance beyond any percentile
_MOST_ERROR_OF_A_LOOK = 0.026
_RARE_SPECTRUM = 0.05  # p_fit
_RANK_STEP = 0.02
# These are few, since each makes its own batches.
_SAMPLER_EFFORTS, _GRID_EFFORTS = (1, 1.5, 2.5, MOST_EFFORT), (1, 2, 3)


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
        fit, two_modes, unconverged, impossible = found[:, _FIT:].T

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
            values, [bands * levels, (bands + indices) * levels, -_SCALARS], axis=1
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

    def _in_one_band(self, sources: Observations, noise: Array) -> Array:
        """From the lattice, which has no axis for a fit's total flux."""
        from_lattice = partial(self._lattice.interpolate, self._solve, self.model, len(self.levels))
        if not (own := sources.has_total).any():
            return from_lattice(sources, noise)
        parts = self._solve(sources.take(own)), from_lattice(sources.take(~own), noise[~own])
        return np.vstack(parts)[np.argsort(np.argsort(~own, kind="stable"))]

    @property
    def _has_library(self) -> bool:
        return any(part.index.is_library for part in self.model.bands[0].components)

    def _is_between_templates(self, sources: Observations, found: Array) -> Array:
        """p_fit sees no gaps in a library, but a source in one is left with unexplained flux."""
        if not self._has_library:
            return np.zeros(len(found), bool)
        levels = len(self.levels)
        at_face, error = self.model.face_values(sources)
        left = at_face - found[:, : len(self.model.bands) * levels : levels]
        return (sources.present & (left > _UNEXPLAINED * error)).any(axis=1)

    def nothing(self) -> Summary:
        """The summary of no sources, which shows the shapes."""
        empty = np.empty((0, len(self.model.bands)))
        return self(empty, empty)

    def _solve(self, sources: Observations) -> Array:
        model = self.model
        quantiles = (len(model.bands) + model.indices) * len(self.levels)
        columns = quantiles + len(model.bands[0].components) + _SCALARS
        result, tail = np.full((len(sources), columns), np.nan), 0.5 - abs(self.levels - 0.5).max()
        # A far tail needs a finer grid than the middle does.
        wanted = np.full(len(sources), 1.0 if model.variables > 1 or tail > 0.01 else 2.0)
        if 1 < model.variables <= _MOST_FOR_A_LOOK and tail > _TAIL_FOR_A_LOOK:
            wanted = self._look(result, sources)
        efforts = _SAMPLER_EFFORTS if model.variables > 1 else _GRID_EFFORTS
        for least, effort in pairwise((0, *efforts)):
            rows = np.flatnonzero((wanted > least) & (np.minimum(wanted, efforts[-1]) <= effort))
            if rows.size:
                wanted[rows] = self._fill(result, sources.take(rows), rows, effort)
        return result

    def _look(self, result: Array, sources: Observations) -> Array:
        """Solve with few points and smooth the marginals. Returns the effort still wanted, or 0."""
        wanted, bands = np.zeros(len(sources)), len(self.model.bands)
        for rows, posterior in solved_once(self.model, sources, FIRST_LOOK):
            raw = self._marginals(posterior)
            smooth = [marginal.smoothed() for marginal in raw]
            self._describe(result, rows, posterior, smooth, raw[posterior.detection])
            error = posterior.rank_error * _leverage(smooth, bands, self.levels)
            # Smoothing leaves about a quarter of that. Where it moves far, it may mislead.
            left = error / 4 + _disagreement(smooth, raw, bands, self.levels) / 2
            # Its heavy tails make the estimate about twice that of the next pass.
            more = FIRST_LOOK * _growth(error / 2) * ~(left < _MOST_ERROR_OF_A_LOOK)
            # Only the most effort follows all of a library's terms, and so its rare spectra.
            is_rare = (result[rows, _FIT] < _RARE_SPECTRUM) & self._has_library
            wanted[rows] = np.where(posterior.converged, more, np.where(is_rare, MOST_EFFORT, 1))
        return wanted

    def _fill(self, result: Array, sources: Observations, rows: Array, effort: float) -> Array:
        """Solve the sources of these rows. Returns the effort still wanted, or 0."""
        wanted, used = np.zeros((2, len(rows)))
        for part, posterior in posteriors(self.model, sources, effort):
            marginals, bands = self._marginals(posterior), len(self.model.bands)
            self._describe(result, rows[part], posterior, marginals, marginals[posterior.detection])
            if self.model.indices and effort == 1:
                used[part] += 1  # One that has not converged comes again, with an effort of 2.
                if self.model.variables == 1:  # Any valley is in the detection band.
                    marginals = [marginals[posterior.detection]]
                growth = _growth(posterior.rank_error * _leverage(marginals, bands, self.levels))
                wanted[part] = np.where(growth > 1, used[part] * growth, 0)
        return wanted

    def _marginals(self, posterior: Posterior) -> list[Marginal]:
        """Those of ln S_max in each band, then those of the indices."""
        fluxes = map(posterior.flux_marginal, range(len(self.model.bands)))
        return [*fluxes, *map(posterior.index_marginal, range(self.model.indices))]

    def _describe(
        self,
        result: Array,
        rows: Array,
        posterior: Posterior,
        marginals: Sequence[Marginal],
        detected: Marginal,
    ) -> None:
        bands, density = len(self.model.bands), posterior.solutions[0].density
        p_above, fit = np.zeros(len(rows)), np.ones(len(rows))
        if self.model.indices:
            classifying, fit = marginals[bands + self.model.class_index], result[rows, _FIT]
            p_above = 1 - classifying.below(np.array([self.alpha_threshold]))[:, 0]
            fit = p_fit(density) if np.isnan(fit).any() else fit  # Effort does not change it.
        noise = density.sources.total[:, density.detection]
        result[rows] = np.column_stack(
            [
                *_quantiles(marginals, bands, self.levels),
                posterior.population_share,
                np.clip(p_above, 0.0, 1.0),
                np.clip(detected.below(np.log(noise)[:, None]), 0.0, 1.0),
                fit,
                _has_two_modes(detected),
                ~posterior.converged,
                posterior.log_evidence < IMPOSSIBLE,
            ]
        )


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


def _growth(error: Array) -> Array:
    """Of the effort. The error falls as the 0.7th power of the points, which go as its square."""
    return np.fmin(error / _MOST_ERROR, 1e3) ** (1 / 1.4)


def _quantiles(marginals: Sequence[Marginal], bands: int, levels: Array) -> Array:
    """``[marginal, source, level]``. The first ``bands`` are of ln S_max, and become fluxes."""
    values = np.array([marginal.quantiles(levels) for marginal in marginals])
    np.exp(values[:bands], out=values[:bands])
    return values


def _disagreement(
    first: Sequence[Marginal], second: Sequence[Marginal], bands: int, levels: Array
) -> Array:
    """The most that a quantile differs between the two, in error bars."""
    one, other = (_quantiles(m, bands, np.append([0.16, 0.84], levels)) for m in (first, second))
    bar = np.maximum(one[..., 1:2] - one[..., :1], 1e-300) / 2
    return (np.abs(one - other) / bar)[..., 2:].max(axis=(0, 2))


def _leverage(marginals: Sequence[Marginal], bands: int, levels: Array) -> Array:
    """The most that a quantile moves, in error bars, for a `Posterior.rank_error` of 1."""
    levels = np.append([0.16, 0.84], levels)
    step = _RANK_STEP * np.sqrt(levels * (1 - levels)).clip(0, 10 * np.minimum(levels, 1 - levels))
    about = np.concatenate([levels - step, levels + step])
    below, above = np.split(_quantiles(marginals, bands, about), 2, axis=2)
    bar = np.maximum(above[..., 1:2] - below[..., :1], 1e-300) / 2
    slope = (above - below) / bar * (np.sqrt(levels * (1 - levels)) / (2 * step))
    return slope[..., 2:].max(axis=(0, 2))


def _has_two_modes(marginal: Marginal) -> Array:
    """Whether the density in S_max falls below half of that on both sides of it."""
    spacing = np.diff(np.exp(marginal.quantiles(_MODE_LEVELS))) / np.diff(_MODE_LEVELS)
    before = np.minimum.accumulate(spacing, axis=1)
    after = np.minimum.accumulate(spacing[:, ::-1], axis=1)[:, ::-1]
    return (spacing > 2 * np.maximum(before, after)).any(axis=1)
