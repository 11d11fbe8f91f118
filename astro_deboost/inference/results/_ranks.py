"""Where the truth falls in each posterior, and how likely each measurement is."""

import numpy as np

from astro_deboost._support._arrays import Array, safe_log
from astro_deboost.inference.solvers._model import Model
from astro_deboost.inference.solvers._posterior import Posterior

from ._cells import for_each_source

_LEVELS = np.array([0.16, 0.5, 0.84])


def ranks(model: Model, flux: Array, noise: Array, truth: Array, uniform: Array) -> Array:
    """``[source, quantity, :]``: the truth's posterior rank, the median, and half the 68 % width.

    The quantities are each band's flux, then each index. A true flux of zero is ranked within
    the chance of an empty element by ``uniform[source]``.
    """
    bands = len(model.bands)

    def describe(rows: Array, posterior: Posterior) -> Array:
        result = np.empty((len(rows), truth.shape[1], 3))
        for k, true in enumerate(truth[rows].T):
            if k < bands:
                marginal = posterior.flux_marginal(k)
                within_empty = np.where(true > 0, 1, uniform[rows])
                rank = marginal.below(safe_log(true)[:, None])[:, 0] * within_empty
                low, median, high = np.exp(marginal.quantiles(_LEVELS)).T
            else:
                marginal = posterior.index_marginal(k - bands)
                rank = marginal.below(true[:, None])[:, 0]
                low, median, high = marginal.quantiles(_LEVELS).T
            result[:, k] = np.column_stack([rank, median, (high - low) / 2])
        return result

    return for_each_source(model, flux, noise, (truth.shape[1], 3), describe, effort=1)


def log_rate(model: Model, flux: Array, noise: Array) -> Array:
    """ln of the detections expected per square arcsecond and per mJy, at each measurement."""
    return for_each_source(model, flux, noise, (), lambda _, found: found.log_evidence.copy(), 1)
