"""One tile of a mock survey, as users see it: maps with units, and a table of the truth."""

from functools import cached_property

import astropy.units as u
import numpy as np
from astropy.table import QTable

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import TableLike
from astro_deboost._support._units import to_arcsec
from astro_deboost.catalog.columns._positions import pixel_positions
from astro_deboost.io._read import as_table

from .tiles._mock import Mock
from .tiles._tile import pick_sources


class MockTile:
    """One tile of a `MockSurvey`. It wraps round: a source at one edge spills over the other.

    Attributes
    ----------
    maps : dict of `~astropy.units.Quantity`
        Each band's map, by name, in which a point source peaks at its flux.
    noise : dict of `~astropy.units.Quantity`
        The rms of each map's instrumental noise: one value, or a map.
    """

    def __init__(self, mock: Mock, number: int) -> None:
        self._mock, self._tile = mock, mock.tile(number)
        names = [band.name for band in mock.bands]
        self.maps = {name: data << u.mJy for name, data in zip(names, self._tile.maps, strict=True)}
        self.noise = {name: rms * u.mJy for name, rms in zip(names, mock.noise, strict=True)}

    def __repr__(self) -> str:
        rows, columns = self._mock.telescope.shape
        return f"<MockTile {rows} x {columns} pixels, {len(self._tile.sources.x)} sources>"

    @cached_property
    def truth(self) -> QTable:
        """The sources: ``x`` and ``y`` in pixels, ``flux``, and any ``alpha`` and ``population``.

        With several bands or indices, their names follow ``flux_`` and ``alpha_``. With ``sizes``,
        ``size`` is the intrinsic FWHM, and the flux is the total.
        """
        return QTable(self._columns(np.arange(len(self._tile.sources.x)), ""))

    def match(
        self, detections: TableLike, *, band: str | None = None, radius: u.Quantity | None = None
    ) -> QTable:
        """Find the brightest source near each detection.

        Parameters
        ----------
        detections : table-like or None
            With pixel positions, as photutils gives them.
        band : str, optional
            The band in which a source is to be the brightest. The default is the first.
        radius : `~astropy.units.Quantity` ['angle'], optional
            The default is that band's FWHM over sqrt(2). In pixels, it is the same pixel.

        Returns
        -------
        `~astropy.table.QTable`
            A copy, with the columns of `truth` added as ``true_flux`` and so on. Where there
            is no source the flux is zero and the rest is NaN or blank. For each band that is
            measured at the source, ``flux_<band>`` is its map there, or at the detection if there
            is no source.
        """
        names = list(self.maps)
        if band is not None and band not in names:
            raise ValueError(f"There is no band {band!r}. The bands are {names}.")
        number = names.index(band or names[0])
        table = as_table(detections)
        x, y = pixel_positions(table)
        given = None if radius is None else to_arcsec(radius, "radius")
        reach = self._mock.bands[number].beam.association_radius(given)
        source = self._tile.brightest(x, y, number, reach)
        table.update(self._columns(source, "true_"))
        for b, each in enumerate(self._mock.bands):
            if each.at_source:
                table[f"flux_{each.name}"] = self._tile.follow_up(b, source, x, y) << u.mJy
        return table

    def _columns(self, chosen: Array, prefix: str) -> dict[str, Array]:
        def pick(values: Array, missing: float) -> Array:
            return pick_sources(values, chosen, missing)

        sources, names = self._tile.sources, list(self.maps)
        columns = {"x": pick(sources.x, np.nan), "y": pick(sources.y, np.nan)}
        for name, flux in zip(names, sources.flux.T, strict=True):
            columns["flux" if len(names) == 1 else f"flux_{name}"] = pick(flux, 0.0) << u.mJy
        for k, alpha in enumerate(sources.alpha.T):
            name = "alpha" if sources.alpha.shape[1] == 1 else f"alpha_{names[k]}_{names[k + 1]}"
            columns[name] = pick(alpha, np.nan)
        if self._mock.sizes is not None:
            columns["size"] = pick(sources.size, np.nan).astype(float) << u.arcsec
        if populations := self._mock.populations:
            columns["population"] = np.array([*populations, ""])[pick(sources.population, -1)]
        return {prefix + name: values for name, values in columns.items()}
