"""Draws from a proposal whose terms are merged at each ln S_max: see docs/method.rst.

The points are then one smooth map of the lattice, which integrates a simple posterior far better
than a run of points for each term does. It cannot follow several modes at one ln S_max.
"""

import numpy as np

from astro_deboost._support._arrays import Array, interp_rows

from ._proposal import Draws, Proposal, standard_points, student
from ._small_matrices import cholesky, dot

_WIDENING = 1.2  # of each term's rms in ln S_max
_KNOTS = np.sinh(np.linspace(-4.5, 4.5, 14))  # of each term, in its own scale
_BEYOND = 0.15  # of a cell's share: what is left out at an open end


def merged_draws(
    proposal: Proposal, limits: tuple[float, float], repeats: int, nodes: int, kind: np.dtype
) -> tuple[Draws, Array]:
    """The draws, with ln S_max between these limits, and ln of their density q."""
    edges = _edges(proposal, limits, nodes)
    log_flux, spacing = (edges[:, 1:] + edges[:, :-1]) / 2, np.maximum(np.diff(edges), 1e-30)
    mean, root = _given_flux(proposal, log_flux, kind)
    standard = standard_points(len(mean), repeats, nodes).astype(kind)
    alpha = np.stack([dot(row, standard) + own for own, row in zip(mean, root, strict=True)], 1)

    power, freedom, log_norm = student(len(mean))
    log_q = log_norm - power * np.log1p((standard**2).sum(axis=0) / freedom)
    log_volume = np.log(nodes * spacing[:, None]).astype(kind) + sum(np.log(r[-1]) for r in root)
    return Draws(log_flux[:, None].astype(kind), alpha, spacing[:, None]), log_q - log_volume


def _edges(proposal: Proposal, limits: tuple[float, float], nodes: int) -> Array:
    """Of cells in ln S_max that are about equally likely."""
    centre, scale = proposal.mean[..., :1], _WIDENING * proposal.root[..., 0, :1]

    def below(log_flux: Array) -> Array:
        t = (log_flux - centre) / scale
        chance = (proposal.drawn_share[..., None] * t / np.sqrt(2 + t**2)).sum(axis=1) / 2 + 0.5
        return chance.clip(1e-15, 1 - 1e-15)

    def deviate(chance: Array) -> Array:
        return (2 * chance - 1) / np.sqrt(2 * chance * (1 - chance))

    knots = np.sort((centre + scale * _KNOTS).reshape(len(centre), -1))
    low, high = np.split(below(np.array(limits)), 2, axis=1)
    levels = np.linspace(0, 1, nodes + 1).clip(_BEYOND / nodes, 1 - _BEYOND / nodes)
    wanted = deviate(low + (high - low) * levels)
    return interp_rows(wanted, deviate(below(knots[:, None])), knots).clip(*limits)


def _given_flux(
    proposal: Proposal, log_flux: Array, kind: np.dtype
) -> tuple[list[Array], list[list[Array]]]:
    """The mean of the other variables at each node, and the root of their covariance."""
    rms, rest = proposal.root[..., 0, :1], proposal.root[..., 1:, 1:]
    deviate = ((log_flux[:, None] - proposal.mean[..., :1]) / rms).clip(-1e4, 1e4).astype(kind)
    share = 2 + (deviate / _WIDENING) ** 2
    share = (proposal.drawn_share[..., None] / rms).astype(kind) / (share * np.sqrt(share))
    share /= share.sum(axis=1, keepdims=True)

    def averaged(values: Array) -> Array:
        return (share * values).sum(axis=1, keepdims=True)

    centres, slopes, within = (
        values.astype(kind)[..., None]
        for values in (proposal.mean[..., 1:], proposal.root[..., 1:, 0], rest @ rest.mT)
    )
    own = [centres[:, :, i] + slopes[:, :, i] * deviate for i in range(rest.shape[-1])]
    mean = list(map(averaged, own))
    apart = list(map(np.subtract, own, mean))
    covariance = [
        [averaged(within[:, :, i, j] + apart[i] * apart[j]) for j in range(i + 1)]
        for i in range(len(own))
    ]
    return mean, cholesky(covariance)
