"""A primary beam's gain, and whether an image was divided by it already."""

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.io.images._header import correction_evidence
from astro_deboost.io.images._image import Image
from astro_deboost.io.images._lazy import Pixels, is_anywhere, sample

LOWEST_GAIN = 0.2  # where CASA and the ALMA archive cut their images
STATES = ("corrected", "uncorrected")
_LEAST_CONTRAST = 1.2  # between the gains of the inner and the outer pixels
_RINGS = 12
_FEWEST_PIXELS, _MOST_PIXELS = 800, 500_000


def usable_gain(values: Pixels, label: str) -> Pixels:
    """The gain, NaN where it is low."""
    (some,) = sample(values)
    highest = np.max(some, initial=0, where=np.isfinite(some))
    if highest >= 1.1 or not is_anywhere(values >= LOWEST_GAIN):
        raise ValueError(
            f"The primary beam is {label}, whose highest value is {highest:.3g}. Give the gain, "
            "which is 1 at the centre of the field."
        )
    return np.where(values >= LOWEST_GAIN, values, np.nan)


def rise_of_noise(sizes: Array, gain: Array) -> float | None:
    """The p in ``sizes ~ gain ** -p``: 0 for noise before the correction, and 1 after it.

    It is the median slope between rings of equal area, so a bright source spoils only its own.
    None means that the field cannot show it.
    """
    usable = np.isfinite(gain) & (sizes > 0)
    step = 1 + np.count_nonzero(usable) // _MOST_PIXELS
    sizes, gain = sizes[usable][::step], gain[usable][::step]
    if gain.size < _FEWEST_PIXELS:
        return None
    rings = np.array_split(np.argsort(gain), _RINGS)
    x, y = (np.log([np.median(each[ring]) for ring in rings]) for each in (gain, sizes))
    if np.ptp(x) < np.log(_LEAST_CONTRAST):
        return None
    across, up = x[:, None] - x, y[:, None] - y
    # Most of a mosaic has a gain of 1, and rings that are alike show no slope.
    apart = across > np.ptp(x) / 10
    return -float(np.median(up[apart] / across[apart]))


def is_corrected(image: Image, gain: Pixels, state: str | None) -> tuple[bool, str]:
    """Whether the image was divided by the gain, and the evidence."""
    if state is not None:
        return state == "corrected", "primary_beam says so"
    # Differences between neighbours hold the noise, and little of any extended emission.
    values, gains = sample(image.values, gain)
    rise = rise_of_noise(np.abs(np.diff(values)), gains[:, 1:])
    named = correction_evidence(image.header, image.file_name)
    remedy = "Give primary_beam=(gain, 'corrected') or primary_beam=(gain, 'uncorrected')."
    if rise is not None and abs(rise - 1) < 0.35:
        return True, "its noise rises outwards as the gain falls"
    if rise is not None and abs(rise) < 0.35:
        if named:
            raise ValueError(
                f"The image seems corrected for the primary beam, as {named}, but its noise does "
                f"not rise outwards. {remedy}"
            )
        return False, "its noise does not rise outwards"
    if named:
        return True, named
    raise ValueError(
        f"Neither the noise of {image.label} nor its header shows whether it was corrected for "
        f"the primary beam. {remedy}"
    )


def corrected_noise(
    rms: "Pixels | None", gain: Pixels, was_corrected: bool, is_level: bool
) -> "Pixels | None":
    """The noise after the correction. A map of it need not be in the same state as the image."""
    if rms is None:
        return None
    rise = 0 if is_level else rise_of_noise(*sample(rms, gain))
    if not is_level and (was_corrected if rise is None else rise > 0.5):
        return np.where(np.isnan(gain), np.nan, rms)
    return rms / gain
