"""The noise of mock maps that stand for a survey's."""

import astropy.units as u
import numpy as np

from astro_deboost.catalog._measurements import read_measurements
from astro_deboost.debooster import survey_of

from .setup._setup import Setup


def mock_noise(setup: Setup) -> list[u.Quantity]:
    """Each band's own value or map; or else the median of its column, or of its searched area."""
    debooster, sources = setup.debooster, setup.sources
    levels = [band.noise for band in debooster.bands]
    if setup.search is not None:  # whose maps differ in shape; a large one has only a column
        levels = [n if isinstance(n, str) else np.nanmedian(u.Quantity(n)) for n in levels]
    from_columns = [b for b, level in enumerate(levels) if isinstance(level, str | None)]
    if not from_columns:
        return levels
    if sources is None:
        raise ValueError(
            "Mock maps need a noise level. Give the noise as a value, such as 1.2mJy, or as a map; "
            "or name a catalogue, whose median noise is then used."
        )
    noise = read_measurements(sources, survey_of(debooster).bands).noise
    for b in from_columns:
        if np.isnan(noise[:, b]).all():
            raise ValueError(f"No row has a usable noise in band {debooster.bands[b].name!r}.")
        levels[b] = np.nanmedian(noise[:, b]) * u.mJy
    return levels
