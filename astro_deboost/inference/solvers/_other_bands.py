"""P(the other bands' fluxes | the source, the detection band's flux): eq. M10 of docs/method.rst.

It is a mixture of Gaussians: a term for each class of neighbours and each part of the offset's
distribution. The paper's likelihood is the case of one term that does not depend on S_max.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from astro_deboost._support._arrays import (
    NOTHING,
    Array,
    log_sum_exp,
    running_sum,
    safe_log,
    split_position,
)
from astro_deboost._support._parallel import batches
from astro_deboost.inference.confusion._noise import CLIP, Confusion
from astro_deboost.inference.likelihoods._joint import JointConfusion

from ._model import Model, Observations
from ._small_matrices import cholesky, dot, rows_of, solve_lower

_NODES = 16
_LEAST_LOG_WEIGHT = -40.0
_TERMS_AT_ONCE = 2**16  # which the processor's cache holds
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
    def of(cls, model: Model, sources: Observations, detection: int) -> "OtherBands":
        order = [detection, *(b for b in range(len(model.bands)) if b != detection)]
        likelihood, readings = (
            model.bands[detection].likelihood.of_peaks,
            sources.readings(detection),
        )
        mode, width = likelihood.bright_mode(readings)
        span = np.sqrt(np.maximum(np.maximum(mode, 0.0) + _REACH[:, None] * width, 0.0))
        joint, losses = model.joint_confusion(detection), []
        if joint is None:
            covariance, shares = sources.covariance[:, None, None], np.ones(1)
            near = [
                b.confusion.companions(t) for b, t in zip(model.bands, sources.total.T, strict=True)
            ]
            weight, mean = np.ones(covariance.shape[:3]), np.column_stack(near)[:, None, None]
        else:
            log_flux = 2 * np.log(np.maximum(np.linspace(span[0], span[1], _NODES, axis=1), 1e-30))
            given, shares = joint.given(readings, log_flux), joint.part_shares
            gain, level = _gain_and_level(model, joint, sources, detection)
            noise = model.instrumental_covariance(sources, detection)[:, None, None]
            weight = given.weight
            mean = gain * given.mean + level + noise[..., detection] * given.pull[..., None]
            covariance = given.covariance[..., _triangle(len(order))]
            covariance = noise + covariance * gain[..., None] * gain[..., None, :]
            if likelihood.reads_peaks:
                losses = [_by_node(np.stack([1 - given.response, given.scatter], 3)[..., order])]

        mean, covariance = _by_node(mean)[order], _by_node(covariance)[order][:, order]
        present = sources.present.T[order[1:], :, None]
        regression, whiten, log_norm = _condition(covariance, present)
        weight = _by_node(weight)
        # Each class has its own k, which must not move the mean that eq. M19 gives exactly.
        apart = mean[0] - (weight * mean[0]).sum(axis=0)
        drift = (regression * weight * apart).sum(axis=1, keepdims=True)
        log_weight = np.maximum(safe_log(weight), _LEAST_LOG_WEIGHT) + log_norm
        mean = mean[1:] - regression * mean[0] + drift
        tables = tuple(
            np.ascontiguousarray(table, float if joint is None else np.float32)
            for table in (log_weight, mean, regression, whiten, *losses)
        )
        return cls(order[1:], sources.excess.T[order], span, shares, tables)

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

    def log_density(self, own_flux: Array, fluxes: Sequence[Array]) -> Array:
        """For a source of these fluxes, ``[source, ...]``, in the detection band and the others."""
        result = np.empty(np.broadcast_shapes(own_flux.shape, *(flux.shape for flux in fluxes)))
        terms = len(self.part_shares) * len(self.tables[0])
        # A flux that overflows is as good as impossible.
        with np.errstate(over="ignore", invalid="ignore"):
            for rows in batches(len(result), _TERMS_AT_ONCE // (terms * result[0].size) + 1):
                result[rows] = self.take(rows)._log_sum([f[rows] for f in (own_flux, *fluxes)])
        return np.fmax(result, NOTHING, out=result)

    def _log_sum(self, fluxes: list[Array]) -> Array:
        """Eq. M10, on arrays ``[part, class, source, ...]``."""
        log_weight, mean, regression, whiten, *losses = self._at(fluxes[0])
        excess = self.excess.reshape(len(fluxes), -1, *(1,) * (fluxes[0].ndim - 1))
        # Only this difference needs double precision.
        residuals = [np.asarray(e - f, mean.dtype) for e, f in zip(excess, fluxes, strict=True)]
        scatters = []
        for loss, rms in losses:
            fluxes = [flux.astype(mean.dtype) for flux in fluxes]
            residuals = list(map(np.add, residuals, map(np.multiply, fluxes, loss[:, :, None])))
            scatters = _given_first(list(map(np.multiply, fluxes, rms[:, :, None])), regression)
        departures = list(map(np.subtract, _given_first(residuals, regression), mean))
        terms = _misfit(whiten, departures, scatters)
        terms *= -0.5
        terms += log_weight
        if not losses:
            return terms[0] if len(terms) == 1 else log_sum_exp(terms, 0)
        terms += np.log(self.part_shares, dtype=mean.dtype).reshape(-1, *(1,) * (terms.ndim - 1))
        return log_sum_exp(terms.reshape(-1, *terms.shape[2:]), 0)

    def _at(self, flux: Array) -> list[Array]:
        """The tables, at these fluxes ``[source, ...]`` in the detection band."""
        column, nodes = (-1,) + (1,) * (flux.ndim - 1), self.tables[0].shape[-1]
        if nodes == 1:
            return [table.reshape(*table.shape[:-2], *column) for table in self.tables]
        low, high = self.span.reshape(2, *column)
        cell, fraction = split_position((np.sqrt(flux) - low) * ((nodes - 1) / (high - low)), nodes)
        cell += nodes * np.arange(len(cell)).reshape(column)
        fraction, results = fraction.astype(np.float32), []
        for table in self.tables:
            flat = table.reshape(*table.shape[:-2], -1)
            values = np.diff(flat).take(cell, axis=-1, mode="clip")
            values *= fraction
            values += flat.take(cell, axis=-1, mode="clip")
            results.append(values)
        return results

    def simulate(
        self, own_flux: Array, fluxes: Sequence[Array], uniform: Array, normal: Array
    ) -> Simulated:
        """Draws from `log_density`, in which the rare classes are common but have little weight.

        Fluxes are ``[source, draw]``, ``uniform`` is ``[draw]``, and ``normal`` has a row a band.
        """
        log_weight, mean, regression, whiten, *losses = self._at(own_flux)
        favour = 0.5 ** np.arange(len(log_weight))
        favour /= favour.sum()
        edges = running_sum(np.outer(favour, self.part_shares).ravel())
        kind, part = np.divmod(np.searchsorted(edges, uniform) - 1, len(self.part_shares))

        def pick(table: Array, which: Array) -> Array:
            return np.moveaxis(table[..., which, :, np.arange(len(which)) % table.shape[-1]], 0, -1)

        response = np.ones((len(fluxes) + 1, 1, 1))
        if losses:
            loss, rms = pick(losses[0], part)
            response = 1 - loss + rms * normal[-1]
        residual = self.excess[0, :, None] - own_flux * response[0]
        background = pick(mean, kind) + pick(regression, kind) * residual
        rows = [
            [*row[:-1], np.where(row[-1] > 0, row[-1], 1.0)]
            for row in rows_of(pick(whiten, kind), len(fluxes))
        ]
        weight = np.exp(pick(log_weight, kind) - sum(np.log(row[-1]) for row in rows))
        weight = np.broadcast_to(weight / favour[kind], own_flux.shape)
        excess = response[1:] * fluxes + background + solve_lower(rows, list(normal[:-1]))
        return Simulated(excess, background, response[1:], weight / weight.sum(axis=1)[:, None])


def _given_first(values: list[Array], regression: Array) -> list[Array]:
    """Each of the others, less what the first leads one to expect of it."""
    return [value - k * values[0] for value, k in zip(values[1:], regression, strict=True)]


def _by_node(values: Array) -> Array:
    """``[source, node, term, ...]`` as ``[..., term, source, node]``."""
    return np.moveaxis(values, (0, 1, 2), (-2, -1, -3))


def _triangle(size: int) -> Array:
    """The place in a lower triangle of each entry of a symmetric matrix."""
    row, column = np.indices((size, size))
    return np.maximum(row, column) * (np.maximum(row, column) + 1) // 2 + np.minimum(row, column)


def _gain_and_level(
    model: Model, joint: JointConfusion, sources: Observations, detection: int
) -> Array:
    """``[2, source, 1, 1, band]``: the scale and zero that fit the neighbours to each band.

    The scale is 1 unless the band's own counts, or its total noise, call for another confusion.
    """
    result = np.empty((2, *sources.total.shape))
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
        result[:, :, b] = gain, gain * level - band.restorer.is_centred * own_gain * subtracted
    return result[:, :, None, None]


def _gain(confusion: Confusion, total: Array, wanted: Array) -> Array:
    """The factor on every flux that gives the confusion this clipped variance."""
    gain, floor = np.ones(len(total)), (0.01 * total) ** 2
    for _ in range(8):
        gain = np.sqrt((wanted + floor) / (confusion.clipped_variance(total / gain) + floor))
    return gain


def _condition(covariance: Array, present: Array) -> tuple[Array, Array, Array]:
    """Eq. M10's k, and the whitening matrix and ln normalisation of its C'.

    ``covariance`` is ``[band, band, class, ...]``. A missing band is given no weight.
    """
    regression = covariance[1:, 0] / covariance[0, 0]
    remaining = covariance[1:, 1:] - regression[:, None] * covariance[0, 1:]
    identity = np.eye(len(remaining))[..., None, None, None]
    root = cholesky(list(np.where((present[:, None] & present)[:, :, None], remaining, identity)))
    inverse = solve_lower(root, list(identity * present[:, None]))
    whiten = [inverse[i][j] for i, j in zip(*np.tril_indices(len(root)), strict=True)]
    log_norm = -sum(np.log(np.sqrt(2 * np.pi) * row[-1]) for row in root)
    return regression, np.array(whiten), np.asarray(log_norm)


def _misfit(whiten: Array, departures: list[Array], scatters: list[Array]) -> Array:
    """-2 ln of eq. M10's normal density, less a constant, by the Sherman-Morrison formula."""
    delta = _whitened(whiten, departures)
    if not scatters:
        return dot(delta, delta)
    u = _whitened(whiten, scatters)
    inflation = 1 + dot(u, u)
    along = dot(u, delta) / inflation
    # As a sum of squares, it loses no precision when u is large.
    left = [along, *(value - along * scatter for value, scatter in zip(delta, u, strict=True))]
    return dot(left, left) + np.log(inflation)


def _whitened(whiten: Array, vector: list[Array]) -> list[Array]:
    return [dot(row, vector) for row in rows_of(whiten, len(vector))]
