"""Where a library of spectra puts the posterior, for the sampler to start from."""

import numpy as np

from astro_deboost._support._arrays import Array, running_sum
from astro_deboost.inference.sky._index import IndexPrior


def library_modes(
    prior: IndexPrior, centre: Array, covariance: Array, size: int
) -> tuple[Array, Array, Array]:
    """Shares ``[source, mode]``, means and covariances of up to ``size`` normal distributions.

    ``centre`` and ``covariance`` are the posterior under one normal prior. That prior is divided
    out, each of the library's terms is multiplied in, and neighbouring products are merged.
    """
    log_share, offset, spread = _products(prior, centre, covariance)
    share = np.exp(np.maximum(log_share - log_share.max(axis=1, keepdims=True), -200.0))
    if share.shape[1] <= size:
        return (
            share / share.sum(axis=1, keepdims=True),
            centre[:, None] + offset,
            (spread + spread.mT) / 2,
        )
    # The modes divide the list of terms by the root of the share, so that a minor one is kept.
    ends = running_sum(np.sqrt(share))
    ends *= size / ends[:, -1:]
    member: Array = np.diff(np.clip(ends[:, None] - np.arange(size)[:, None], 0.0, 1.0))
    member *= np.sqrt(share)[:, None]
    total = member.sum(axis=2)
    member /= total[:, :, None]
    mean = member @ offset
    apart = offset[:, None] - mean[:, :, None]
    scale = np.einsum("nmk,nkij->nmij", member, spread) + (apart.mT * member[:, :, None]) @ apart
    return total / total.sum(axis=1, keepdims=True), centre[:, None] + mean, (scale + scale.mT) / 2


def _products(prior: IndexPrior, centre: Array, covariance: Array) -> tuple[Array, Array, Array]:
    """``[source, term]``: each product's ln integral, mean less ``centre``, and covariance."""
    terms, of_indices = prior.terms, centre[:, 1:]
    whole, each = np.linalg.inv(prior.covariance), np.linalg.inv(terms.covariance)
    precision = np.repeat(np.linalg.inv(covariance)[:, None], len(each), axis=1)
    precision[:, :, 1:, 1:] += each - whole
    towards = terms.mean - of_indices[:, None]
    pull = np.einsum("kij,nkj->nki", each, towards)
    force = np.zeros(precision.shape[:3])
    force[:, :, 1:] = pull - np.einsum("ij,nj->ni", whole, prior.mean - of_indices)[:, None]
    spread = np.linalg.inv(precision)
    offset = np.einsum("nkij,nkj->nki", spread, force)
    log_volume = np.linalg.slogdet(spread)[1] + np.linalg.slogdet(each)[1]
    exponent = (force * offset).sum(axis=2) - (pull * towards).sum(axis=2)
    return np.log(terms.weight) + (log_volume + exponent) / 2, offset, spread
