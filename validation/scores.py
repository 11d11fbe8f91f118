"""How well a table's percentiles hold the truth. The other scripts share it."""

import numpy as np

PERCENTILES = np.arange(1, 100)


def ks_and_coverage(below):
    """The KS distance of the truth's ranks from uniform, and the 68 % coverage in per cent.

    ``below[percentile, source]`` says whether each of the `PERCENTILES` is below the truth.
    """
    ks = np.abs(1 - np.mean(below, axis=1) - PERCENTILES / 100).max()
    return ks, 100 * np.mean(below[15] & ~below[83])
