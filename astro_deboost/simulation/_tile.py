"""One tile of a mock survey: its maps, its truth, and the source behind each detection."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from astro_deboost._support._arrays import Array
from astro_deboost.catalog._positions import pixel_positions
from astro_deboost.instrument._peaks import association_radius
from astro_deboost.io._read import as_table

from ._sources import Sources

if TYPE_CHECKING:
    from ._simulate import MockSurvey


class MockTile:
    """One tile of a `MockSurvey`. It wraps round: a source at one edge spills over the other.

    Attributes
    ----------
    maps : dict of `~astropy.units.Quantity`
        Each band's map, by name, in which a point source peaks at its flux.
    noise : dict of `~astropy.units.Quantity`
        The rms of each map's instrumental noise: one value, or a map.
    """

    def __init__(
        self, survey: "MockSurvey", sources: Sources, maps: list[Array], noise: list[Array]
    ) -> None:
        self._survey, self._sources = survey, sources
        names = [band.name for band in survey._bands]
        self.maps = {name: data << u.mJy for name, data in zip(names, maps, strict=True)}
        self.noise = {name: rms * u.mJy for name, rms in zip(names, noise, strict=True)}

    def __repr__(self) -> str:
        rows, columns = self._survey._instrument.shape
        return f"<MockTile {rows} x {columns} pixels, {len(self._sources.x)} sources>"

    @cached_property
    def truth(self) -> QTable:
        """The sources: ``x`` and ``y`` in pixels, ``flux``, and any ``alpha`` and ``population``.

        With several bands or indices, their names follow ``flux_`` and ``alpha_``.
        """
        return QTable(self._columns(np.arange(len(self._sources.x)), ""))

    def match(
        self, detections: Any, *, band: str | None = None, radius: u.Quantity | None = None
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
            is no source the flux is zero and the rest is NaN or blank.
        """
        names = list(self.maps)
        if band is not None and band not in names:
            raise ValueError(f"There is no band {band!r}. The bands are {names}.")
        number = names.index(band or names[0])
        table = as_table(detections)
        x, y = pixel_positions(table) if len(table) else (np.empty(0), np.empty(0))
        reach = association_radius(self._survey._bands[number].beam, radius)
        table.update(self._columns(self._brightest(x, y, number, reach), "true_"))
        return table

    def _brightest(self, x: Array, y: Array, band: int, radius: float) -> Array:
        """The number of the brightest source within ``radius`` arcsec of each position, or -1."""
        from scipy.spatial import KDTree

        instrument, sources = self._survey._instrument, self._sources
        sides, reach = np.array(instrument.shape[::-1]), radius / instrument.pixel
        result, known = np.full(len(x), -1), np.flatnonzero(np.isfinite(x + y))
        points = np.column_stack([x, y])[known]
        if not instrument.has_beams:
            points, reach = np.rint(points), 0.25

        # Most sources are far from every detection; coarse cells rule them out cheaply.
        cells = np.maximum(sides // max(int(np.ceil(reach)), 1), 1)
        wanted = np.zeros(cells, bool)
        cell = np.floor((points + 0.5) * cells / sides).astype(np.intp)
        for shift in np.ndindex(3, 3) if instrument.has_beams else [(1, 1)]:
            wanted[tuple(((cell + shift - 1) % cells).T)] = True
        across, down = (
            np.minimum(((position + 0.5) * (count / side)).astype(np.intp), count - 1)
            for position, count, side in zip((sources.x, sources.y), cells, sides, strict=True)
        )
        near = np.flatnonzero(wanted.take(across * cells[1] + down))
        near = near[np.argsort(-sources.flux[band, near])]

        tree = KDTree(np.column_stack([sources.x[near], sources.y[near]]) + 0.5, boxsize=sides)
        for row, found in zip(known, tree.query_ball_point(points + 0.5, reach), strict=True):
            if found:
                result[row] = near[min(found)]
        return result

    def _columns(self, chosen: Array, prefix: str) -> dict[str, Any]:
        def pick(values: Array, missing: float) -> Array:
            return pick_sources(values, chosen, missing)

        sources, names = self._sources, list(self.maps)
        columns = {"x": pick(sources.x, np.nan), "y": pick(sources.y, np.nan)}
        for name, flux in zip(names, sources.flux, strict=True):
            columns["flux" if len(names) == 1 else f"flux_{name}"] = pick(flux, 0.0) << u.mJy
        for k, alpha in enumerate(sources.alpha):
            name = "alpha" if len(sources.alpha) == 1 else f"alpha_{names[k]}_{names[k + 1]}"
            columns[name] = pick(alpha, np.nan)
        if populations := self._survey._populations:
            columns["population"] = np.array([*populations, ""])[pick(sources.population, -1)]
        return {prefix + name: values for name, values in columns.items()}


def pick_sources(values: Array, chosen: Array, missing: float) -> Array:
    """``values[..., chosen]``, with ``missing`` where ``chosen`` is -1."""
    result = np.full((*values.shape[:-1], len(chosen)), missing, values.dtype)
    result[..., chosen >= 0] = values[..., chosen[chosen >= 0]]
    return result
