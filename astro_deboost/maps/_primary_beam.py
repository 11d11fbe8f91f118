"""A primary beam's gain, and whether an image was divided by it already."""

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.io.images._header import correction_evidence
from astro_deboost.io.images._image import Image

LOWEST_GAIN = 0.2  # where CASA and the ALMA archive cut their images
STATES = ("corrected", "uncorrected")
_LEAST_CONTRAST = 1.15  # between the gains of the inner and the outer pixels
_FEWEST_PIXELS = 200


def usable_gain(values: Array, label: str) -> Array:
    """The gain, NaN where it is low."""
    highest = np.max(values, initial=0, where=np.isfinite(values))
    if not LOWEST_GAIN <= highest < 1.1:
        raise ValueError(
            f"The primary beam is {label}, whose highest value is {highest:.3g}. Give the gain, "
            "which is 1 at the centre of the field."
        )
    return np.where(values >= LOWEST_GAIN, values, np.nan)


def rise_of_noise(sizes: Array, gain: Array) -> float | None:
    """The p in ``sizes ~ gain ** -p``, from the inner and outer quarters of the field.

    It is 0 for noise before the correction and 1 after it; None if the field cannot show it.
    """
    usable = np.isfinite(gain) & (sizes > 0)
    sizes, gain = sizes[usable], gain[usable]
    if gain.size < 4 * _FEWEST_PIXELS:
        return None
    low, high = np.quantile(gain, [0.25, 0.75])
    outer, inner = gain <= low, gain >= high
    contrast = np.median(gain[inner]) / np.median(gain[outer])
    if contrast < _LEAST_CONTRAST:
        return None
    return float(np.log(np.median(sizes[outer]) / np.median(sizes[inner])) / np.log(contrast))


def is_corrected(image: Image, gain: Array, state: str | None) -> tuple[bool, str]:
    """Whether the image was divided by the gain, and the evidence."""
    if state is not None:
        return state == "corrected", "primary_beam says so"
    # Differences between neighbours hold the noise, and little of any extended emission.
    rise = rise_of_noise(np.abs(np.diff(image.values)), gain[:, 1:])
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
