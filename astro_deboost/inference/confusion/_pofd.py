"""P(D): the distribution of the summed deflections of Poisson sources (eqs. 7, 8 and 10).

It is Panjer's recursion on tilted lattices of growing step: eqs. M47 to M49 of docs/method.rst.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from astro_deboost._support._arrays import (
    NOTHING,
    Array,
    log_sum_exp,
    running_sum,
    safe_log,
    split_position,
)
from astro_deboost._support._cache import Cache
from astro_deboost._support._parallel import cached_batches
from astro_deboost.inference.sky._counts import CountsTable

from ._response import ATTENUATION_EDGES, Lobe

_NODES = 256
_STEPS_PER_WIDTH = 16

# Deflections, in lattice steps, are sampled logarithmically up to _SMOOTH and at each node beyond.
_SMOOTH = 16.5
_EDGES = np.concatenate(
    [
        np.geomspace(1e-4, 0.1, 36)[:-1],
        np.geomspace(0.1, 1.0, 40)[:-1],
        np.geomspace(1.0, _SMOOTH, 100)[:-1],
        np.arange(_SMOOTH, _NODES),
    ]
)
_IS_SMALL = _EDGES[1:] <= _SMOOTH
_DEFLECTION = np.where(_IS_SMALL, np.sqrt(_EDGES[1:] * _EDGES[:-1]), _EDGES[1:] - 0.5)
_LOG_WIDTH = np.where(_IS_SMALL, np.diff(np.log(_EDGES)), 1 / _DEFLECTION)


def _deposit_matrix() -> Array:
    """Shares a deflection among its three nearest nodes, which keeps its mean and variance.

    One below a step keeps only its third cumulant; the rest of it is left to the Gaussian.
    """
    small = _DEFLECTION[_IS_SMALL]
    offset, side = small - np.rint(small), np.arange(_SMOOTH + 1)[:, None] - np.rint(small)
    matrix = (side == 0) * (1 - offset**2) + (np.abs(side) == 1) * offset * (offset + side) / 2
    matrix[:, small < 1] = 0.0
    matrix[1, small < 1] = small[small < 1] ** 3
    return matrix


_DEPOSIT = _deposit_matrix()


def _deposit(rate: Array) -> tuple[Array, Array, Array]:
    """Rates at the nodes, and the mean and variance that they leave to the Gaussian."""
    at_nodes, node = np.pad(rate[:, ~_IS_SMALL], ((0, 0), (int(_SMOOTH) + 1, 0))), np.arange(_NODES)
    # Matrix products are avoided here, as BLAS's threads would fight ours.
    at_nodes[:, : len(_DEPOSIT)] += np.vecdot(np.compress(_IS_SMALL, rate, 1)[:, None], _DEPOSIT)
    np.maximum(at_nodes, 0.0, out=at_nodes)
    mean, variance = (
        np.vecdot(rate, _DEFLECTION**k) - np.vecdot(at_nodes, node**k) for k in (1, 2)
    )
    return at_nodes, mean, variance


@dataclass(frozen=True)
class Sources:
    """The sources seen through one lobe, and the ln flux at which each row cuts them."""

    lobe: Lobe
    log_cut: Array

    def largest_deflection(self, counts: CountsTable) -> Array:
        peak = self.lobe.response[self.lobe.solid_angle > 0].max()
        return peak * np.exp(np.minimum(self.log_cut, counts.high))

    def log_rate(self, counts: CountsTable, step: float) -> Array:
        """ln of the mean number of sources in each deflection cell, ``[row, cell]`` (eq. 10)."""
        lobe, log_deflection = self.lobe, np.log(step * _DEFLECTION)
        headroom = np.minimum(self.log_cut, counts.high)[:, None] - log_deflection
        first, last = np.flatnonzero(lobe.solid_angle)[[0, -1]]
        seen, edges = slice(first, last + 1), ATTENUATION_EDGES[first : last + 2]
        log_flux = log_deflection[:, None] - np.log(lobe.response[: last + 1])
        is_beyond = np.pad(log_flux[:, :-1] > counts.high, ((0, 0), (1, 0)))[:, seen]
        log_flux = log_flux[:, seen]
        # The cut, not the end of the counts, decides what share of the last cell is filled.
        terms = counts.log_dnds(np.minimum(log_flux, counts.high)) + log_flux
        terms += safe_log(lobe.solid_angle[seen])
        terms[is_beyond] = NOTHING
        if lobe.is_top_hat:
            share = np.clip(headroom / _LOG_WIDTH + 0.5, 0.0, 1.0)
            return terms[:, 0] + safe_log(share * _LOG_WIDTH)
        top = terms.max(axis=1)
        terms -= top[:, None]
        summed = running_sum(np.exp(terms.clip(-700, 0)) * (terms > -700))  # Underflow is slow.
        bins = np.arange(len(edges))
        cell, fraction = split_position(np.interp(headroom, edges, bins), len(bins))
        cell += len(bins) * np.arange(len(top))
        below_cut = (1 - fraction) * summed.take(cell) + fraction * summed.take(cell + 1)
        below_cut[self.log_cut <= counts.low] = 0.0  # where a wide bin would leave a trace
        return top + safe_log(below_cut * _LOG_WIDTH)


@dataclass(frozen=True)
class _Lattice:
    """For each row, the tilted distribution: masses at the nodes, blurred by a Gaussian."""

    step: float
    nodes: Array
    log_mass: Array
    tilt: Array
    log_scale: Array
    shift: Array
    variance: Array
    reach: dict[int, Array]  # for each sign, the most that those sources ordinarily add up to

    @property
    def holds_bulk(self) -> Array:
        return np.maximum.reduce(list(self.reach.values())) < self.step * _NODES

    def covers(self, deflection: Array, variance: Array) -> Array:
        """Whether every likely way to make each deflection lies on the lattice."""
        room = self.step * self.nodes[-1] - 4 * np.sqrt(variance + np.maximum(self.variance, 0.0))
        offset = deflection - self.shift[:, None]
        if -1 not in self.reach:
            return offset < room[:, None]
        above, below = ((room - self.reach[sign])[:, None] for sign in (-1, 1))
        return (offset < above) & (-offset < below)

    def log_density(self, row: Array, deflection: Array, variance: Array) -> Array:
        """Eq. M49, for noise of this variance."""
        tilt = self.tilt[row]
        # A blur much narrower than a step would show the lattice.
        blur = np.maximum(variance + self.variance[row], (0.7 * self.step) ** 2)
        centre = (deflection - self.shift[row] - tilt * variance) / self.step
        centre = np.clip(centre, -1e15, 1e15).astype(np.float32)
        curvature = (-0.5 * self.step**2 / blur).astype(np.float32)
        tilted = np.empty(len(row))
        for part in cached_batches(len(row), len(self.nodes)):
            terms = centre[part, None] - self.nodes
            terms *= terms
            terms *= curvature[part, None]
            terms += self.log_mass[row[part]]
            tilted[part] = log_sum_exp(terms, 1, in_place=True)
        untilt = self.log_scale[row] + tilt * (tilt * variance / 2 - deflection)
        return tilted - 0.5 * np.log(2 * np.pi * blur) + untilt


class Deflections:
    """The P(D) of counts cut at each of several fluxes, built once for every noise level."""

    def __init__(
        self, counts: CountsTable, sources: Sequence[Sources], tilted: bool = True
    ) -> None:
        self._counts, self._sources, self._tilted = counts, sources, tilted
        self._largest = np.max([group.largest_deflection(counts) for group in sources], axis=0)
        self._variance = self._campbell(2, np.inf)
        self._lattices: Cache[tuple[int, int], _Lattice] = Cache()

    def log_density(self, deflection: Array, variance: Array, resolution: float) -> Array:
        """ln P(D) at ``deflection[row, :]``, convolved with noise of ``variance[row]``.

        ``resolution`` is the width of the narrowest distribution that has to be right.
        """
        result = np.empty(deflection.shape)
        pending = np.ones(deflection.shape, bool)
        # A lattice that reaches this far holds all of a row that can matter.
        enough = np.maximum(8 * self._largest, 16 * np.sqrt(self._variance))
        levels = _levels(resolution)
        while pending.any():
            level = next(levels)
            # Faint rows are done with on a finer lattice, so a coarse one is built without them.
            first = int(np.argmax(4 * enough > 2.0**level * _NODES))
            if 3 * first <= len(enough) or pending[:first].any():
                first = 0
            lattice, own = self._lattices.get((level, first), self._from_row), slice(first, None)
            is_last = (lattice.step * _NODES >= enough[own]) & lattice.holds_bulk
            chosen = lattice.covers(deflection[own], variance[own]) | is_last[:, None]
            chosen &= pending[own]
            row = np.nonzero(chosen)[0]
            result[own][chosen] = lattice.log_density(
                row, deflection[own][chosen], variance[own][row]
            )
            pending[own] &= ~chosen
        return result

    def _from_row(self, level_and_row: tuple[int, int]) -> _Lattice:
        level, first = level_and_row
        if not first:
            return self._build(level)
        sources = [Sources(group.lobe, group.log_cut[first:]) for group in self._sources]
        return Deflections(self._counts, sources, self._tilted)._build(level)

    def _campbell(self, order: int, limit: float) -> Array:
        """The mean (order 1) or variance (2) of the sum of the deflections below a limit."""
        moments = [s.lobe.moment(self._counts, order, s.log_cut, limit) for s in self._sources]
        return np.sum(moments, axis=0)

    def _build(self, level: int) -> _Lattice:
        """Eqs. M47 and M48, for each sign of deflection. Until the end, the unit is one step."""
        step = 2.0**level
        log_rates, number_beyond = self._log_rates(step)
        rates = {sign: np.exp(log_rate) for sign, log_rate in log_rates.items()}
        tilt = self._tilted * _choose_tilt(log_rates[1], self._largest / step)
        mean, variance = self._unsampled(rates, step)
        log_scale = tilt * (mean + tilt * variance / 2) - number_beyond
        shift, masses = mean + tilt * variance, {}
        for sign, log_rate in log_rates.items():
            tilted, gain = _tilt_rates(log_rate, rates[sign], sign * tilt)
            at_nodes, mean_left, variance_left = _deposit(tilted)
            masses[sign] = _compound_poisson(at_nodes)
            log_scale += gain
            shift += sign * mean_left
            variance += variance_left
        mass = masses[1]
        if -1 in masses:
            mass = np.array(list(map(np.convolve, mass, masses[-1][:, ::-1])))
        nodes = np.arange(_NODES - mass.shape[1], _NODES, dtype=np.float32)
        reach = {sign: step * _ordinary_reach(rate) for sign, rate in rates.items()}
        log_mass = safe_log(mass).astype(np.float32)
        return _Lattice(
            step, nodes, log_mass, tilt / step, log_scale, shift * step, variance * step**2, reach
        )

    def _log_rates(self, step: float) -> tuple[dict[int, Array], Array]:
        """`Sources.log_rate` summed for each sign, and the number of sources beyond the cells."""
        log_rates: dict[int, Array] = {}
        beyond = np.zeros(len(self._largest))
        for group in self._sources:
            sign, own = group.lobe.sign, group.log_rate(self._counts, step)
            log_rates[sign] = np.logaddexp(own, log_rates[sign]) if sign in log_rates else own
            beyond += group.lobe.number_beyond(self._counts, group.log_cut, step * _EDGES[-1])
        return log_rates, beyond

    def _unsampled(self, rates: dict[int, Array], step: float) -> tuple[Array, Array]:
        """What the cells miss of the small deflections' exact mean and variance."""
        mean, variance = (self._campbell(k, step * _SMOOTH) / step**k for k in (1, 2))
        for sign, rate in rates.items():
            mean -= sign * np.vecdot(rate, _DEFLECTION * _IS_SMALL)
            variance -= np.vecdot(rate, _DEFLECTION**2 * _IS_SMALL)
        return mean, variance


def _tilt_rates(log_rate: Array, rate: Array, tilt: Array) -> tuple[Array, Array]:
    """Eq. M47: the tilted rates, and how much more they add up to."""
    exponent = tilt[:, None] * _DEFLECTION
    tilted = np.exp(np.minimum(log_rate + exponent, 600.0))
    gain = np.where(exponent < 1, rate * np.expm1(np.minimum(exponent, 1.0)), tilted - rate)
    return tilted, gain.sum(axis=1)


def _ordinary_reach(rate: Array) -> Array:
    """The mean of the deflections above a step, plus four times the rms of all."""
    mean = np.vecdot(rate, _DEFLECTION * (_DEFLECTION > 1))
    return mean + 4 * np.sqrt(np.vecdot(rate, _DEFLECTION**2))


def _levels(resolution: float) -> Iterator[int]:
    """Base-2 logarithms of the steps. Beyond the first two, all noise levels share the even."""
    level = int(np.floor(np.log2(resolution / _STEPS_PER_WIDTH)))
    yield level
    level += 1
    while True:
        yield level
        level += 2 - level % 2


def _choose_tilt(log_rate: Array, largest: Array) -> Array:
    """The steepest tilt, per step, that leaves under one large deflection in each e-fold."""
    rarity = np.maximum(np.log(_LOG_WIDTH) - log_rate, 0.0)
    # Small deflections may be common already; they are only kept from multiplying without bound.
    allowed = rarity + np.where(np.minimum(largest, _SMOOTH)[:, None] / 2 < _DEFLECTION, 0.0, 2.0)
    bound = (allowed / _DEFLECTION).min(axis=1)
    unresolved = (largest < _NODES / 32) | (bound > -NOTHING * 1e-12)
    # Where the noise is 16 to 32 steps, 0.2 is the slope of the tail at the detection limit.
    return np.where(unresolved, np.minimum(bound, 0.2), bound)


def _compound_poisson(rate: Array) -> Array:
    """Eq. M48, Panjer's recursion: the distribution of a sum of ``rate[row, k]`` jumps of k."""
    weighted = (rate * np.arange(_NODES))[:, ::-1].copy()
    mass = np.zeros_like(rate)
    # If this underflows, there are so many jumps that the sum is off the lattice anyway.
    mass[:, 0] = np.exp(-rate[:, 1:].sum(axis=1))
    for k in range(1, _NODES):
        mass[:, k] = np.vecdot(weighted[:, -k - 1 : -1], mass[:, :k]) / k
    return mass
