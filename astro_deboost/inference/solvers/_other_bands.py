"""P(the other bands' fluxes | the source, the detection band's flux): eq. M14 of docs/method.rst.

It is a mixture of Gaussians: a term for each class of neighbours and each part of the offset's
distribution. The paper's likelihood is the case of one term that does not depend on S_max.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from astro_deboost._support._arrays import (
    NOTHING,
    Array,
    relative_exp,
    running_sum,
    split_position,
)
from astro_deboost._support._parallel import cached_batches
from astro_deboost.inference.confusion._noise import CLIP, Confusion
from astro_deboost.inference.likelihoods._joint import JointConfusion

from ._model import Model, Observations
from ._small_matrices import add_into, cholesky, dot, rows_of, solve_lower

_NODES = 16
_LEAST_WEIGHT = 4e-18
_BUFFER = 1024  # NumPy copies rows that are shorter than its buffer, which costs as much as a sum
_ROOT_HALF = 0.5**0.5
_REACH = np.array([-10.0, 5.0])  # of the nodes, in widths of the detection band's likelihood


class Simulated(NamedTuple):
    """``[other band, source, draw]``, with a weight for each source and draw."""

    excess: Array
    background: Array  # the part of it that the confusion's mean and the regression give
    response: Array
    weight: Array


@dataclass(frozen=True)
class OtherBands:
    """``tables`` are ``[..., term, source, node]``, at nodes evenly spaced in the root of S_max.

    The first four hold, for each class: ln of its weight times the Gaussian's normalisation; the
    other bands' mean where the detection band's residual is zero; k; and the lower triangle of the
    inverse root of C'. Unless mu and tau are 1 and 0, a fifth holds 1 - mu and tau for each part.
    """

    bands: list[int]
    excess: Array  # [band, source], the detection band first
    span: Array  # [2, source]: the first and last node
    part_shares: Array
    tables: tuple[Array, ...]

    @classmethod
    def of(cls, model: Model, sources: Observations, detection: int, kind: type) -> "OtherBands":
        """``kind`` is the floating-point type to work in."""
        order = [detection, *(b for b in range(len(model.bands)) if b != detection)]
        likelihood = model.bands[detection].likelihood.of_peaks
        mode, width = likelihood.bright_mode(sources.readings(detection))
        span = np.sqrt(np.maximum(np.maximum(mode, 0.0) + _REACH[:, None] * width, 0.0))
        joint = model.joint_confusion(detection)
        weight, mean, covariance, *losses = (
            _skewed(model, joint, sources, span, kind) if joint else _gaussian(model, sources)
        )
        mean, present = mean[order], sources.present.T[order[1:], :, None]
        regression, whiten, log_norm = _condition(covariance[np.ix_(order, order)], present)
        # Each class has its own k, which must not move the mean that eq. M12 gives exactly.
        apart = mean[0] - (weight * mean[0]).sum(axis=0)
        drift = (regression * weight * apart).sum(axis=1, keepdims=True)
        log_weight = np.log(np.maximum(weight, _LEAST_WEIGHT)) + log_norm
        mean = mean[1:] - regression * mean[0] + drift
        losses = [each[:, order] for each in losses if likelihood.reads_peaks]
        tables: tuple[Array, ...] = tuple(
            np.ascontiguousarray(table, kind)
            for table in (log_weight, mean, regression, whiten, *losses)
        )
        shares = joint.part_shares if joint else np.ones(1)
        return cls(order[1:], sources.excess.T[order].astype(kind), span, shares, tables)

    def take(self, rows: Array | slice) -> "OtherBands":
        def taken(table: Array) -> Array:
            return np.ascontiguousarray(table[..., rows, :])

        return OtherBands(
            self.bands,
            self.excess[:, rows],
            self.span[:, rows],
            self.part_shares,
            tuple(map(taken, self.tables)),
        )

    def rough(self) -> "OtherBands":
        """With the parts merged into one, which serves to find where a posterior lies."""
        if len(self.part_shares) == 1:
            return self
        *tables, (loss, rms) = self.tables
        shares = self.part_shares.astype(loss.dtype)[:, None, None]
        mean = dot(shares, loss.swapaxes(0, 1))[:, None]
        variance = dot(shares, (rms**2 + (loss - mean) ** 2).swapaxes(0, 1))[:, None]
        return replace(
            self, part_shares=np.ones(1), tables=(*tables, np.array([mean, np.sqrt(variance)]))
        )

    def log_density(self, flux: Array, ratios: Sequence[Array]) -> Array:
        """For a source with ``flux`` times each ratio: the detection band's, then the others'.

        The arrays are ``[source, ...]``. An axis along which the detection band's flux is fixed
        is put first meanwhile, because NumPy is several times as slow along a short last axis.
        """
        own_flux = flux * ratios[0]
        shape = np.broadcast_shapes(own_flux.shape, *(ratio.shape for ratio in ratios))
        spare = [axis for axis in range(1, len(shape)) if own_flux.shape[axis] < shape[axis]]
        order = [*spare, *(axis for axis in range(len(shape)) if axis not in spare)]
        result = np.empty([shape[axis] for axis in order], flux.dtype).transpose(np.argsort(order))
        repeats = math.prod(shape[axis] for axis in spare)
        terms = len(self.part_shares) * len(self.tables[0])
        for rows in cached_batches(len(result), max(terms, repeats // 2) * own_flux[0].size):
            linear, found = self.take(rows)._linear(own_flux[rows]), result[rows].transpose(order)
            fluxes = [
                np.multiply(
                    *(np.broadcast_to(a, shape)[rows].transpose(order) for a in (flux, ratio)),
                    order="C",
                ).reshape(repeats, -1)
                for ratio in ratios[1:]
            ]
            found = found.reshape(repeats, -1)
            with np.errstate():
                np.setbufsize(_BUFFER)
                for part in cached_batches(found.shape[1], terms * repeats):
                    found[:, part] = linear.log_sum(part, [each[:, part] for each in fluxes])
        if not result.min(initial=0) > NOTHING:  # An overflow is as good as impossible.
            np.fmax(result, NOTHING, out=result)
        return result

    def _linear(self, flux: Array) -> "_Terms":
        """Eq. M14 at these fluxes in the detection band, as far as the other fluxes allow."""
        log_weight, mean, regression, whiten, *losses = self._at(flux)
        excess = self.excess.reshape(len(self.excess), 1, 1, -1, *(1,) * (flux.ndim - 1))
        rows, residual = rows_of(whiten * _ROOT_HALF, len(mean)), excess[0] - flux
        slopes, scatters = [list(row[:, None]) for row in rows], []
        for loss, rms in (each[:, :, :, None] for each in losses):
            residual = residual + loss[0] * flux
            slopes = [list(map(np.multiply, row, 1 - loss[1:])) for row in rows]
            rms = rms / _ROOT_HALF
            own = -rms[0] * flux
            scatters = [
                [dot(row, regression) * own, *map(np.multiply, row, rms[1:])] for row in rows
            ]
        departures = [
            e - m - k * residual for e, m, k in zip(excess[1:], mean, regression, strict=True)
        ]
        offsets = [[-dot(row, departures), *slope] for row, slope in zip(rows, slopes, strict=True)]
        log_share = np.log(self.part_shares, dtype=flux.dtype).reshape(-1, *(1,) * log_weight.ndim)

        def flat(values: Array) -> Array:
            return np.broadcast_to(values, values.shape[:2] + flux.shape).reshape(
                *values.shape[:2], 1, flux.size
            )

        offsets, scatters = ([list(map(flat, row)) for row in a] for a in (offsets, scatters))
        return _Terms(flat(log_weight + log_share), offsets, scatters)

    def _at(self, flux: Array) -> list[Array]:
        """The tables, at these fluxes ``[source, ...]`` in the detection band."""
        column, nodes = (-1,) + (1,) * (flux.ndim - 1), self.tables[0].shape[-1]
        if nodes == 1:
            return [table.reshape(*table.shape[:-2], *column) for table in self.tables]
        low, high = self.span.reshape(2, *column).astype(flux.dtype)
        cell, fraction = split_position((np.sqrt(flux) - low) * ((nodes - 1) / (high - low)), nodes)
        cell += nodes * np.arange(len(cell)).reshape(column)
        results = []
        for table in self.tables:
            flat = table.reshape(*table.shape[:-2], -1)
            values = np.diff(flat).take(cell, axis=-1, mode="clip")
            values *= fraction
            values += flat.take(cell, axis=-1, mode="clip")
            results.append(values)
        return results

    def simulate(
        self, nodes: Array, own_flux: Array, fluxes: Array, uniform: Array, normal: Array
    ) -> Simulated:
        """Draws from `log_density`, in which the rare classes are common but have little weight.

        ``own_flux[source, draw]`` repeats each of ``nodes`` in turn. ``uniform`` is ``[draw]``, and
        ``normal`` has a row a band.
        """
        log_weight, mean, regression, whiten, *losses = self._at(nodes)
        favour = 0.5 ** np.arange(len(log_weight), dtype=nodes.dtype)
        edges = running_sum(np.outer(favour / favour.sum(), self.part_shares).ravel())
        kind, part = np.divmod(np.searchsorted(edges[:-1], uniform) - 1, len(self.part_shares))
        node = np.arange(len(uniform)) * nodes.shape[1] // len(uniform)

        def pick(table: Array, which: Array) -> Array:
            flat = table.swapaxes(-2, -3).reshape(*table.shape[:-3], len(nodes), -1)
            if flat.shape[-1] == 1:
                return flat
            return flat.take(which * nodes.shape[1] + node, axis=-1, mode="clip")

        response = np.ones((len(fluxes) + 1, 1, 1), nodes.dtype)
        if losses:
            loss, rms = pick(losses[0], part)
            response = 1 - loss + rms * normal[-1]
        residual = self.excess[0, :, None] - own_flux * response[0]
        background = pick(mean, kind) + pick(regression, kind) * residual
        rows = [[*row[:-1], row[-1] + (row[-1] == 0)] for row in rows_of(whiten, len(fluxes))]
        weight = np.exp(log_weight - sum(np.log(row[-1]) for row in rows)) / favour[:, None, None]
        weight = np.broadcast_to(pick(weight, kind), own_flux.shape)
        noise = solve_lower([[pick(each, kind) for each in row] for row in rows], list(normal[:-1]))
        excess = response[1:] * fluxes + background + noise
        return Simulated(excess, background, response[1:], weight / weight.sum(axis=1)[:, None])


class _Terms(NamedTuple):
    """Eq. M14's delta and u, whitened, as a constant and a factor on each other band's flux.

    Every array is ``[part, class, 1, point]``. Delta is over the root of 2.
    """

    log_weight: Array
    departures: list[list[Array]]
    scatters: list[list[Array]]

    def log_sum(self, points: slice, fluxes: list[Array]) -> Array:
        """At ``fluxes[band][repeat, point]``."""

        def value(coefficients: list[Array]) -> Array:
            constant, *slopes = (each[..., points] for each in coefficients)
            return add_into(dot(slopes, fluxes), constant)

        delta = list(map(value, self.departures))
        misfit, inflation = dot(delta, delta), None
        if self.scatters:  # Sherman and Morrison's formula, as a sum of squares for precision.
            u = list(map(value, self.scatters))
            for i, j in combinations(range(len(u)), 2):
                across = u[i] * delta[j]
                across -= u[j] * delta[i]
                misfit += np.square(across, out=across)
            inflation = dot(u, u)
            inflation += 1
            misfit /= inflation
        terms = np.subtract(self.log_weight[..., points], misfit, out=misfit)
        if terms.shape[:2] == (1, 1):
            return terms[0, 0]
        top = terms.max(axis=(0, 1))
        terms -= top
        relative_exp(terms)
        if inflation is not None:
            terms /= np.sqrt(inflation, out=inflation)
        return np.log(reduce(add_into, terms.reshape(-1, *top.shape))) + top


def _gaussian(model: Model, sources: Observations) -> tuple[Array, ...]:
    """The paper's likelihood, as `_skewed` would give it."""
    near = [b.confusion.companions(t) for b, t in zip(model.bands, sources.total.T, strict=True)]
    covariance = np.moveaxis(sources.covariance, 0, -1)[:, :, None, :, None]
    return np.ones((1, len(sources), 1)), np.array(near)[:, None, :, None], covariance


def _skewed(
    model: Model, joint: JointConfusion, sources: Observations, span: Array, kind: type
) -> tuple[Array, ...]:
    """Each class's weight, mean ``[band, class, source, node]`` and covariance; 1 - mu and tau."""
    d = joint.band
    log_flux = 2 * np.log(np.maximum(np.linspace(span[0], span[1], _NODES, axis=1), 1e-30))
    given = joint.given(sources.readings(d), log_flux)
    gain, level = _gain_and_level(model, joint, sources, d)
    noise = np.moveaxis(model.instrumental_covariance(sources, d), 0, -1)[:, :, None, :, None]
    gain, level, noise = (values.astype(kind) for values in (gain, level, noise))
    mean = gain * given.mean + level + noise[d] * given.pull
    covariance = noise + given.covariance[_triangle(len(gain))] * (gain * gain[:, None])
    return given.weight, mean, covariance, np.array([1 - given.response, given.scatter])


def _triangle(size: int) -> Array:
    """The place in a lower triangle of each entry of a symmetric matrix."""
    row, column = np.indices((size, size))
    return np.maximum(row, column) * (np.maximum(row, column) + 1) // 2 + np.minimum(row, column)


def _gain_and_level(
    model: Model, joint: JointConfusion, sources: Observations, detection: int
) -> Array:
    """``[2, band, 1, source, 1]``: the scale and zero that fit the neighbours to each band.

    The scale is 1 unless the band's own counts, or its total noise, call for another confusion.
    """
    result = np.empty((2, *sources.total.T.shape))
    for b, (band, made) in enumerate(zip(model.bands, joint.confusion, strict=True)):
        total, own = sources.total[:, b], band.confusion
        gain = own_gain = np.ones(len(total))
        if b != detection:
            wanted = total**2 - sources.instrumental[:, b] ** 2
            own_gain = _gain(own, total, wanted) if band.restorer.noise_is_total else own_gain
            variance = own_gain**2 * own.clipped_variance(total / own_gain)
            gain = own_gain if made is own else _gain(made, total, variance)
        level = made.mean(joint.log_faint_limit[b]) - made.mean(np.log(CLIP * total / gain))
        subtracted = own.map_mean - own.mean(np.log(CLIP * total / own_gain))
        result[:, b] = gain, gain * level - band.restorer.is_centred * own_gain * subtracted
    return result[:, :, None, :, None]


def _gain(confusion: Confusion, total: Array, wanted: Array) -> Array:
    """The factor on every flux that gives the confusion this clipped variance."""
    gain, floor = np.ones(len(total)), (0.01 * total) ** 2
    for _ in range(8):
        gain = np.sqrt((wanted + floor) / (confusion.clipped_variance(total / gain) + floor))
    return gain


def _condition(covariance: Array, present: Array) -> tuple[Array, Array, Array]:
    """Eq. M14's k, and the whitening matrix and ln normalisation of its C'.

    ``covariance`` is ``[band, band, class, ...]``. A missing band is given no weight.
    """
    regression = covariance[1:, 0] / covariance[0, 0]
    remaining = covariance[1:, 1:] - regression[:, None] * covariance[0, 1:]
    identity = np.eye(len(remaining), dtype=remaining.dtype)[..., None, None, None]
    both = (present[:, None] & present)[:, :, None]
    root = cholesky(list(remaining * both + identity * ~both))
    inverse = solve_lower(root, list(identity * present[:, None]))
    whiten = [inverse[i][j] for i, j in zip(*np.tril_indices(len(root)), strict=True)]
    log_norm = -sum(np.log(math.sqrt(2 * math.pi) * row[-1]) for row in root)
    return regression, np.array(whiten), np.asarray(log_norm)
