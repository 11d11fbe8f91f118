"""Where a catalogue's sources lie in their map."""

import astropy.units as u
import numpy as np
from astropy.table import Table

from astro_deboost._support._arrays import Array
from astro_deboost._support._units import has_unit
from astro_deboost.io.text._cells import float_values
from astro_deboost.io.text._names import fold

# The best first, each with the number of its first pixel.
_COLUMNS = (
    ("x_fit", "y_fit", 0),
    ("x_peak", "y_peak", 0),
    ("x_centroid", "y_centroid", 0),
    ("xcentroid", "ycentroid", 0),
    ("x_center", "y_center", 0),
    ("xcenter", "ycenter", 0),
    ("xwin_image", "ywin_image", 1),
    ("x_image", "y_image", 1),
    ("xposn", "yposn", 0),
    ("x", "y", 0),
)


def pixel_positions(table: Table) -> tuple[Array, Array]:
    """Each source's x and y, with 0 at the centre of the first pixel, and NaN where masked."""
    names = {fold(name): name for name in table.colnames}
    for x, y, origin in _COLUMNS:
        if x in names and y in names and _is_in_pixels(getattr(table[names[x]], "unit", None)):
            return (
                float_values(table[names[x]], f"column {names[x]!r}") - origin,
                float_values(table[names[y]], f"column {names[y]!r}") - origin,
            )
    raise ValueError(
        "The table has no pixel positions, which are needed to read a map at its sources. Add "
        "columns x and y, counted from 0, such as those from wcs.world_to_pixel(coordinates)."
    )


def _is_in_pixels(unit: object) -> bool:
    return not has_unit(unit) or unit == u.pix


def read_at_sources(image: Array, table: Table) -> tuple[Array, Array]:
    """The value of the pixel that holds each source, and whether the source is off the map."""
    x, y = (np.floor(position + 0.5) for position in pixel_positions(table))
    inside = (x >= 0) & (x < image.shape[1]) & (y >= 0) & (y < image.shape[0])
    values = np.full(len(table), np.nan)
    values[inside] = image[y[inside].astype(np.intp), x[inside].astype(np.intp)]
    return values, ~inside & ~np.isnan(x) & ~np.isnan(y)
