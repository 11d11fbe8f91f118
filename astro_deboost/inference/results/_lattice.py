"""One-band results, solved on a lattice in S/N and noise and interpolated to the sources.

A cell is used only if a biquadratic through nine nodes reproduces the solution at four more. Else
finer lattices are tried, and then the source itself is solved. The lattices are fixed, so a
source's result does not depend on the others.
"""

import threading
from collections.abc import Callable
from functools import partial

import numpy as np

from astro_deboost._support._arrays import Array, arcsinh
from astro_deboost._support._parallel import batches, run
from astro_deboost._support._threads import thread_count
from astro_deboost.inference.solvers._model import Model, Observations

Solver = Callable[[Observations], Array]

_SNR_STEP, _NOISE_STEP = 0.15, 0.22  # A node just on a likelihood's level would need another.
_REFINEMENTS = ((1, 1), (4, 1), (16, 2), (64, 16))  # of each step
_TOLERANCE = 0.003  # of the noise for a flux; absolute for a probability
_VALLEY_ALLOWANCE = 2
_FLAG_COLUMNS = 3
_NODES_AT_ONCE = 512, 1536  # the least and the most

# A node's key packs its two coordinates, counted in quarter-cells of the finest lattice.
_FINEST = 4 * np.array(_REFINEMENTS[-1])
_SHIFT = 2**24
_FITTED = [(across, down) for across in (0, 2, 4) for down in (0, 2, 4)]  # in quarters of a cell
_CHECKED = [(1, 1), (1, 3), (3, 1), (3, 3)]


class SummaryLattice:
    """The nodes solved so far."""

    def __init__(self) -> None:
        self._keys = np.empty(0, np.int64)
        self._values = np.empty((0, 0))
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type["SummaryLattice"], tuple[()]]:
        return SummaryLattice, ()

    def interpolate(
        self, solve: Solver, model: Model, levels: int, sources: Observations, noise: Array
    ) -> Array:
        """What ``solve(sources)`` would give: ``levels`` fluxes, probabilities, then flags."""
        if not len(sources):
            return solve(sources)
        snr = sources.stated[:, 0] / sources.total[:, 0]
        position = np.stack([arcsinh(snr) / _SNR_STEP, np.log(noise[:, 0]) / _NOISE_STEP])
        rows, cell, within = (
            np.arange(len(snr)),
            np.zeros(len(snr), np.intp),
            np.zeros(position.shape, np.float32),
        )
        polynomials: list[Array] = []
        for refinement in map(np.array, _REFINEMENTS):
            place = position.take(rows, axis=1) * refinement[:, None]
            start, units = np.floor(place), _FINEST // refinement * [1, _SHIFT]
            first, which = _distinct(start.astype(np.int64))
            keys = (first @ units)[:, None] + np.array(_FITTED + _CHECKED) @ (units // 4)
            nodes = self._nodes(keys + _SHIFT // 2 * (1 + _SHIFT), solve, model, levels).T
            cell[rows] = which + sum(each.shape[-1] for each in polynomials)
            within[0, rows], within[1, rows] = place - start
            polynomials.append(_polynomial(nodes[:-1]))
            rows = rows[~_is_smooth(nodes, polynomials[-1], levels, refinement[0])[which]]
            if not rows.size:
                break
        result = np.empty((len(polynomials[0]), len(snr)))
        for values, terms in zip(result, np.concatenate(polynomials, axis=-1), strict=True):
            is_constant = (terms[0] == terms[0, 0]).all() and not terms[1:].any()
            values[:] = terms[0, 0] if is_constant else _at_sources(terms, cell, within)
        result[:levels] *= _flux_scale(sources)
        result[levels:].clip(0, 1, out=result[levels:])
        result[:, rows] = solve(sources.take(rows)).T
        return result.T

    def _nodes(self, keys: Array, solve: Solver, model: Model, levels: int) -> Array:
        """The solution at each node, fluxes over `_flux_scale`, and last the tolerance."""
        wanted = np.sort(keys, axis=None)
        wanted = wanted[np.diff(wanted, prepend=-1) > 0]
        # One thread at a time adds nodes, using every core, so that none is solved twice.
        with self._lock:
            place = np.searchsorted(self._keys, wanted)
            is_new = np.append(self._keys, -1)[place] != wanted
            if is_new.any():
                new, place = wanted[is_new], place[is_new]
                size = np.clip(len(new) // (2 * thread_count()) + 1, *_NODES_AT_ONCE)
                pieces = [(new[part],) for part in batches(len(new), size)]
                values = np.vstack(list(run(partial(_solve_nodes, solve, model, levels), pieces)))
                solved = self._values.reshape(-1, values.shape[1])
                self._values = np.insert(solved, place, values, 0)
                self._keys = np.insert(self._keys, place, new)
            known, values = self._keys, self._values
        return values[np.searchsorted(known, keys)]


def _solve_nodes(solve: Solver, model: Model, levels: int, keys: Array) -> Array:
    noise = np.exp((keys // _SHIFT - _SHIFT // 2) * (_NOISE_STEP / _FINEST[1]))
    snr = np.sinh((keys % _SHIFT - _SHIFT // 2) * (_SNR_STEP / _FINEST[0]))
    band = model.bands[0]
    nodes = model.observe((snr * band.noise_levels(noise)[1])[:, None], noise[:, None])
    width = band.likelihood.bright_mode(nodes.readings(0))[1]
    values = np.column_stack([solve(nodes), _TOLERANCE * width])
    values[:, [*range(levels), -1]] /= _flux_scale(nodes)[:, None]
    return values


def _flux_scale(sources: Observations) -> Array:
    """Positive, smooth, and equal to the flux when that is high: the ratio to it varies slowly."""
    return (sources.total * np.exp(arcsinh(sources.stated / sources.total / 2)))[:, 0]


def _distinct(cells: Array) -> tuple[Array, Array]:
    """The distinct ones of ``cells[2, :]`` as rows, and which each is, mostly without a sort."""
    low = cells.min(axis=1)
    width = cells[1].max() - low[1] + 1
    number = (cells[0] - low[0]) * width + (cells[1] - low[1])
    if number.max() < 8 * len(number):
        is_used = np.bincount(number) > 0
        used, which = np.flatnonzero(is_used), (np.cumsum(is_used) - 1).take(number)
    else:
        used, which = np.unique(number, return_inverse=True)
    return low + np.column_stack(np.divmod(used, width)), which


def _polynomial(nodes: Array) -> Array:
    """``[column, power, cell]``: the coefficients of the biquadratic through the fitted nodes."""
    terms = nodes[:, : len(_FITTED)].reshape(len(nodes), 3, 3, -1)
    for axis in (1, 2):
        start, middle, end = np.moveaxis(terms, axis, 0)
        half, whole = middle - start, end - start
        terms = np.stack([start, 4 * half - whole, 2 * whole - 4 * half], axis)
    return terms.reshape(len(nodes), len(_FITTED), -1)


def _value(terms: Array, across: Array | float, down: Array | float) -> Array:
    constant, slope, bend = (
        terms[k] + down * (terms[k + 1] + down * terms[k + 2]) for k in (0, 3, 6)
    )
    return constant + across * (slope + across * bend)


def _at_sources(terms: Array, cell: Array, within: Array) -> Array:
    """`_value`, for which single precision is enough within a cell."""
    change = terms.astype(np.float32)
    change[0] = 0.0
    return terms[0].take(cell) + _value(change.take(cell, axis=1, mode="clip"), *within)


def _is_smooth(nodes: Array, polynomial: Array, levels: int, refinement: int) -> Array:
    """For each cell of ``nodes[column, node, cell]``."""
    terms, solved = (
        polynomial[:-_FLAG_COLUMNS].swapaxes(0, 1),
        nodes[: -1 - _FLAG_COLUMNS, len(_FITTED) :],
    )
    fitted = np.stack([_value(terms, across / 4, down / 4) for across, down in _CHECKED], axis=1)
    tolerance = np.full(solved.shape, _TOLERANCE / 4)
    tolerance[:levels] = np.minimum(
        nodes[-1, len(_FITTED) :], _TOLERANCE * solved[:levels].max(axis=0)
    )
    # A quantile that is crossing a valley moves far for a trifle in the reading, or in the solver.
    slope = np.abs(nodes[:levels, -1] - nodes[:levels, -4]) * (2 * refinement / _SNR_STEP)
    tolerance[:levels] *= np.clip(slope, 1, _VALLEY_ALLOWANCE)[:, None]
    return (np.abs(fitted - solved) <= tolerance).all(axis=(0, 1)) & ~nodes[-3:-1].any(axis=(0, 1))
