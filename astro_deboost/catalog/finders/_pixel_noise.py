"""What photutils' columns show of a map's noise: white, or correlated like the beam.

Each statistic is high for one kind and low for the other, and neither is claimed near the divide.
The ranges quoted are those of mock maps with 2.5 to 7 pixels across the beam. ``beam`` is its area
in pixels, or NaN.
"""

import numpy as np
from astropy.stats import mad_std

from astro_deboost._support._arrays import Array

from ._entry import Origin

_FEWEST_ROWS = 8


def by_sharpness(origin: Origin, snr: Array, beam: float) -> tuple[bool | None, str]:
    """DAOStarFinder's sharpness sets a pixel against its neighbours, which share no white noise.

    Its scatter times the S/N is 0.5 to 1 in white noise, and below 0.21 otherwise.
    """
    sharpness, snr = _known(origin.values("sharpness"), snr, (snr > 2) & (snr < 20))
    if len(snr) < _FEWEST_ROWS:
        return None, ""
    scatter = mad_std((sharpness - np.median(sharpness)) * snr)
    return _exceeds(scatter, 0.3, len(snr)), "the scatter of 'sharpness'"


def by_roundness(origin: Origin, snr: Array, beam: float) -> tuple[bool | None, str]:
    """White noise averages out over StarFinder's box, and so leaves faint sources round.

    Correlated noise gives them a roundness of 0.25 to 0.35, or in a very wide box 1.9 pixels or
    more over their width. So may confusion or an oval beam: only white noise can be shown.
    """
    roundness, width, snr = _known(
        origin.values("roundness"), origin.values("fwhm"), snr, (snr > 2) & (snr < 8)
    )
    if len(snr) < _FEWEST_ROWS:
        return None, ""
    roundness = np.median(roundness * np.sqrt(snr / 3.5))
    is_round = _exceeds(0.25, roundness, len(snr)) and roundness * np.median(width) < 1.7
    return (True if is_round else None), "the small 'roundness' of faint sources"


def by_residuals(origin: Origin, snr: Array, beam: float) -> tuple[bool | None, str]:
    """A fit's residuals vary from source to source as those of so many independent pixels do.

    Only the lower half of that scatter is used, since neighbours add to the upper. It is 0.8 to 1.5
    times what white noise gives, and otherwise 1.7 or more. A fit also follows correlated noise,
    and so leaves a chi squared that white noise is too large for.
    """
    chi2, name = origin.values("reduced_chi2"), "reduced_chi2"
    size, spread = chi2, np.sqrt(2)
    if np.isnan(chi2).all():
        size, name = abs(origin.values("qfit") * origin.values("flux_fit")), "qfit"
        spread = np.sqrt(np.pi / 2 - 1)
    pixels = origin.values("n_pixels_fit", "npixfit")
    size, pixels = _known(size, pixels, (size > 0) & (snr > 2) & (snr < 20))
    if len(size) < _FEWEST_ROWS:
        return None, ""
    low, middle = np.percentile(size, [16, 50])
    spread /= np.sqrt(np.median(pixels))
    verdict = _exceeds(1.7, np.log(middle / low) / spread, len(size))
    if name == "qfit":  # which noise that varies over the map scatters too
        verdict = verdict or None
    elif low > 1 - 1.5 * spread:
        verdict = None if verdict is False else True
    return verdict, f"the scatter of {name!r}"


def by_segments(origin: Origin, snr: Array, beam: float) -> tuple[bool | None, str]:
    """A smooth peak covers at least the beam's area for each e-fold that it falls.

    White noise raises a segment's highest pixel, and lowers its lowest if a smoothed copy was cut.
    Smooth maps give over 1 of that area, or 0.85 if smoothed again: only white noise can be shown.
    """
    area, high, low = _known(
        origin.values("area"),
        origin.values("max_value"),
        origin.values("min_value", like=origin.name("max_value")),
        (snr > 2) & (snr < 20),
    )
    if len(area) < _FEWEST_ROWS:
        return None, ""
    threshold, usual = np.percentile(low, [5, 50])
    is_cut_here = threshold > 0.8 * usual
    floor = np.minimum(low, threshold) if is_cut_here else low
    falls = np.log(high.clip(1e-300) / floor.clip(1e-300))
    is_rough = usual <= 0 or np.median(falls * beam / area) > 1 / (0.95 if is_cut_here else 0.7)
    return (True if is_rough else None), "the small 'area' of faint segments"


def _known(*columns: Array) -> list[Array]:
    """All but the last, in the rows that the last chooses and where each has a value."""
    rows = columns[-1] & np.isfinite(columns[:-1]).all(axis=0)
    return [column[rows] for column in columns[:-1]]


def _exceeds(first: float, second: float, rows: int) -> bool | None:
    """None if they differ by less than a statistic of so many rows may by chance."""
    margin = 1 + 1.5 / np.sqrt(rows)
    return True if first > second * margin else False if second > first * margin else None
