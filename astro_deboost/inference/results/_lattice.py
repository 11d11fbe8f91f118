"""One-band results, solved on a lattice in S/N and noise and interpolated to the sources.

A cell is used only if interpolating its corners reproduces the solution at its centre. Otherwise
finer lattices are tried, and then the source itself is solved. The lattices are fixed, so a
source's result does not depend on the others.
"""

import threading
from collections.abc import Callable
from functools import partial

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._parallel import batches, run
from astro_deboost.inference.solvers._model import Model, Observations

Solver = Callable[[Observations], Array]

_SNR_STEP, _NOISE_STEP = 0.05, 0.0625
_REFINEMENTS = (1, 4, 16)
_TOLERANCE = 0.003  # of the noise for a flux; absolute for a probability
_FLAG_COLUMNS = 3
_NODES_AT_ONCE = 1700

# A node's key packs its two coordinates, counted in half-cells of the finest lattice.
_FINEST = 2 * _REFINEMENTS[-1]
_SHIFT = 2**24
_CORNERS_AND_CENTRE = np.array([0, 2, 2 * _SHIFT, 2 * _SHIFT + 2, _SHIFT + 1])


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
        position = np.stack(
            [4 * np.arcsinh(snr / 4) / _SNR_STEP, np.log(noise[:, 0]) / _NOISE_STEP]
        )
        rows, result = np.arange(len(snr)), np.empty(0)
        for refinement in _REFINEMENTS:
            cell = np.floor(position[:, rows] * refinement)
            across, down = position[:, rows] * refinement - cell
            first = (cell.astype(np.int64) * (_FINEST // refinement)) + _SHIFT // 2
            keys, which = np.unique(first[0] + _SHIFT * first[1], return_inverse=True)
            keys = keys[:, None] + _CORNERS_AND_CENTRE * (_FINEST // refinement // 2)
            nodes = self._nodes(keys, solve, model, levels)
            low, right, below, opposite = (nodes[:, k, :-1] for k in range(4))
            values = (opposite - below - right + low)[which] * down[:, None] + (right - low)[which]
            values *= across[:, None]
            values += (below - low)[which] * down[:, None] + low[which]
            if result.size:
                result[rows] = values
            else:
                result = values
            rows = rows[~_is_smooth(nodes, levels)[which]]
            if not rows.size:
                break
        result[:, :levels] *= _flux_scale(sources)
        result[rows] = solve(sources.take(rows))
        return result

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
                pieces = [(new[part],) for part in batches(len(new), _NODES_AT_ONCE)]
                values = np.vstack(list(run(partial(_solve_nodes, solve, model, levels), pieces)))
                solved = self._values.reshape(-1, values.shape[1])
                self._values = np.insert(solved, place, values, 0)
                self._keys = np.insert(self._keys, place, new)
            known, values = self._keys, self._values
        return values[np.searchsorted(known, keys)]


def _solve_nodes(solve: Solver, model: Model, levels: int, keys: Array) -> Array:
    noise = np.exp((keys // _SHIFT - _SHIFT // 2) * (_NOISE_STEP / _FINEST))
    snr = 4 * np.sinh((keys % _SHIFT - _SHIFT // 2) * (_SNR_STEP / _FINEST) / 4)
    band = model.bands[0]
    nodes = model.observe((snr * band.noise_levels(noise)[1])[:, None], noise[:, None])
    width = band.likelihood.bright_mode(nodes.readings(0))[1]
    values = np.column_stack([solve(nodes), _TOLERANCE * width])
    values[:, [*range(levels), -1]] /= _flux_scale(nodes)
    return values


def _flux_scale(sources: Observations) -> Array:
    """Positive, smooth, and equal to the flux when that is high: the ratio to it varies slowly."""
    return sources.total * np.exp(np.arcsinh(sources.stated / sources.total / 2))


def _is_smooth(nodes: Array, levels: int) -> Array:
    corners, centre = nodes[:, :4, : -1 - _FLAG_COLUMNS], nodes[:, 4, : -1 - _FLAG_COLUMNS]
    tolerance = np.full(centre.shape, _TOLERANCE / 4)
    tolerance[:, :levels] = np.minimum(nodes[:, 4, -1:], _TOLERANCE * centre[:, :levels])
    # A jump through the very centre would pass the first test, so the range is bounded too.
    fits = np.abs(corners.mean(axis=1) - centre) <= tolerance
    fits &= np.ptp(corners, axis=1) <= 200 * tolerance
    return fits.all(axis=1) & ~nodes[:, :, -3:-1].any(axis=(1, 2))
