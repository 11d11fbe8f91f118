"""Counts that are a power law between each pair of nodes."""

import os
from functools import partial
from pathlib import Path
from typing import Any, Self

import astropy.units as u
import numpy as np

from astro_deboost._support._types import PathLike, UnitLike
from astro_deboost.models._claims import FitParameter, claim_origin
from astro_deboost.models._quantities import DNDS_UNIT, as_number, as_quantity, read_only_view

from ._algebra import CountsModel
from ._file import read_counts
from ._piece import Piece

_FILE_OPTIONS = ("format", "hdu", "readme", "encoding", "delimiter", "decimal")
_FAR = 1500.0  # in ln S: further than any two floats lie apart


class TabulatedCounts(CountsModel):
    """Counts interpolated from a table, as a power law between each pair of nodes.

    Parameters
    ----------
    flux : `~astropy.units.Quantity`
        Two or more distinct, positive flux densities, in any order.
    dnds : `~astropy.units.Quantity`
        dN/dS at each, per flux per solid angle. Zeros at either end are dropped.
    amplitude : float, optional
        A factor on `dnds`, and the one parameter that a fitter can change.
    s_min, s_max : `~astropy.units.Quantity`, optional
        There are no sources outside these fluxes. The defaults are the ends of the table.
        A limit beyond an end continues the power law through the last two nodes.
    **kwargs
        As for any `~astropy.modeling.Model`: ``name``, ``meta``, ``fixed``, ``bounds``, ``tied``.
    """

    amplitude = FitParameter(default=1.0, description="Factor on the tabulated dN/dS")

    def __init__(
        self,
        flux: u.Quantity,
        dnds: u.Quantity,
        amplitude: float = 1.0,
        *,
        s_min: u.Quantity | None = None,
        s_max: u.Quantity | None = None,
        **kwargs: Any,
    ) -> None:
        flux, dnds = _sorted_table(flux, dnds)
        first, last = _positive_stretch(flux, dnds)
        self._flux, self._dnds = flux[first : last + 1], dnds[first : last + 1]
        super().__init__(
            as_number(amplitude, "amplitude"),
            units=(flux.unit, dnds.unit),
            s_min=flux[first] if s_min is None else s_min,
            s_max=flux[last] if s_max is None else s_max,
            **kwargs,
        )
        # Where the table says that there are no sources, a wider limit does not invent any.
        self._set_limits(
            max(self.s_min, flux[first]) if first > 0 else self.s_min,
            min(self.s_max, flux[last]) if last < flux.size - 1 else self.s_max,
        )

    @classmethod
    def read(
        cls,
        path: PathLike,
        *,
        flux_column: int | str = 0,
        dnds_column: int | str = 1,
        flux_unit: UnitLike | None = None,
        dnds_unit: UnitLike | None = None,
        log_flux: bool = False,
        log_dnds: bool = False,
        euclidean: bool = False,
        **kwargs: Any,
    ) -> Self:
        """Read counts from a FITS, ECSV, CSV or text table.

        The header says which column is which, and what it holds. The keywords say what it does
        not; left at their defaults, they give way to it.

        Parameters
        ----------
        path : path-like
            The file. Its rows run in order of flux, up or down.
        flux_column, dnds_column : int or str, optional
            The columns, by name or by position counted from 0.
        flux_unit, dnds_unit : `~astropy.units.Unit` or str, optional
            The units of the columns, after any logarithm is undone. They are required unless
            the file has units, be it in the columns' names, and must agree with it if it does.
        log_flux, log_dnds : bool, optional
            Whether that column holds log10 of the values, though its name does not say so.
        euclidean : bool, optional
            Whether the column holds S^2.5 dN/dS. `dnds_unit` is then the column's own, such as
            ``"Jy1.5 / sr"``, or that of dN/dS, ``"1 / (Jy sr)"``, which means the same.
        **kwargs
            ``s_min``, ``s_max``, ``name`` (by default the file's) and the constructor's other
            keywords; or, where the file leaves them in doubt, ``format``, ``hdu``, ``readme``,
            ``encoding``, ``delimiter`` and ``decimal``, as for `read_catalog`.

        Returns
        -------
        TabulatedCounts
        """
        try:
            flux, dnds = read_counts(
                path,
                columns=(flux_column, dnds_column),
                units=(flux_unit, dnds_unit),
                logs=(log_flux, log_dnds),
                euclidean=euclidean,
                file_options={key: kwargs.pop(key) for key in _FILE_OPTIONS if key in kwargs},
            )
            model = cls(flux, dnds, **kwargs)
        except (ValueError, u.UnitsError) as error:
            if os.fspath(path) in str(error):
                raise
            kind = u.UnitsError if isinstance(error, u.UnitsError) else ValueError
            raise kind(f"{path}: {error}") from None
        if "name" not in kwargs:
            claim_origin(model, Path(path).name)
        return model

    flux = read_only_view("_flux", "The fluxes of the nodes, in increasing order.")
    dnds = read_only_view("_dnds", "dN/dS at the nodes, before `amplitude` multiplies it.")

    def _shape(self, *parameters: float) -> list[Piece]:
        log_dnds = np.log(self._dnds.value) + np.log(self._dnds.unit.to(DNDS_UNIT))
        return [_power_laws(self._flux.to_value(u.mJy), log_dnds)]

    def _arguments(self) -> dict[str, object]:
        return {"flux": self._flux, "dnds": self._dnds} | super()._arguments()

    def _brighten(self, factor: float) -> None:
        super()._brighten(factor)
        self._flux, self._dnds = self._flux * factor, self._dnds / factor


class SplineCounts(CountsModel):
    """Power laws between knots whose heights are parameters, to fit counts of any shape.

    Parameters
    ----------
    flux : `~astropy.units.Quantity`
        Two or more distinct, positive flux densities, in any order.
    dnds : `~astropy.units.Quantity`
        dN/dS at each, above zero. From the faintest knot up, these become the parameters
        ``dnds0``, ``dnds1`` and so on.
    s_min, s_max : `~astropy.units.Quantity`, optional
        There are no sources outside these fluxes. The defaults are the first and last knots.
        A limit beyond an end continues the power law through the last two knots.
    **kwargs
        As for any `~astropy.modeling.Model`: ``name``, ``meta``, ``fixed``, ``bounds``, ``tied``.
    """

    _has_amplitude = False

    def __init__(
        self,
        flux: u.Quantity,
        dnds: u.Quantity,
        *,
        s_min: u.Quantity | None = None,
        s_max: u.Quantity | None = None,
        **kwargs: Any,
    ) -> None:
        self._flux, dnds = _sorted_table(flux, dnds)
        if dnds.size < 2:
            raise ValueError(f"SplineCounts needs two knots or more, not {dnds.size}")
        self._declare([f"dnds{knot}" for knot in range(dnds.size)])
        self._dimensions = dict.fromkeys(self.param_names, (0, 1))
        self._positive = self.param_names
        super().__init__(
            *dnds,
            units=(self._flux.unit, dnds.unit),
            s_min=self._flux[0] if s_min is None else s_min,
            s_max=self._flux[-1] if s_max is None else s_max,
            **kwargs,
        )

    flux = read_only_view("_flux", "The fluxes of the knots, in increasing order.")

    @property
    def dnds(self) -> u.Quantity:
        """The present heights of the knots."""
        return u.Quantity(list(self._current().values()))

    def _shape(self, *parameters: float) -> list[Piece]:
        heights = np.maximum(np.ravel(parameters), np.finfo(float).tiny)  # a fitter may try zero
        return [_power_laws(self._flux.to_value(u.mJy), np.log(heights))]

    def _arguments(self) -> dict[str, object]:
        return {"flux": self._flux, "dnds": self.dnds, "s_min": self.s_min, "s_max": self.s_max}

    def _brighten(self, factor: float) -> None:
        super()._brighten(factor)
        self._flux = self._flux * factor


def _power_laws(flux: np.ndarray, log_dnds: np.ndarray) -> Piece:
    """Straight lines in the logarithms, of which the first and last go on for ever."""
    x, y = np.log(flux), log_dnds
    faint, bright = (np.diff(y) / np.diff(x))[[0, -1]]
    x = np.concatenate([[x[0] - _FAR], x, [x[-1] + _FAR]])
    y = np.concatenate([[y[0] - _FAR * faint], y, [y[-1] + _FAR * bright]])
    return Piece(partial(_log_interpolate, x, y), kinks=tuple(flux.tolist()))


def _log_interpolate(log_flux: np.ndarray, log_dnds: np.ndarray, flux: np.ndarray) -> np.ndarray:
    return np.interp(np.log(flux), log_flux, log_dnds)


def _sorted_table(flux: u.Quantity, dnds: u.Quantity) -> tuple[u.Quantity, u.Quantity]:
    flux, dnds = as_quantity(flux, u.mJy, "flux"), as_quantity(dnds, DNDS_UNIT, "dnds")
    if flux.ndim != 1 or flux.shape != dnds.shape:
        raise ValueError(
            f"flux and dnds must be 1-D and of one length, not {flux.shape} and {dnds.shape}"
        )
    for what, values in (("flux", flux), ("dnds", dnds)):
        bad = np.flatnonzero(~np.isfinite(values))
        if bad.size:
            raise ValueError(
                f"{what} is missing, NaN or infinite in row {bad[0] + 1} of the data: "
                "correct or remove that row"
            )
    if np.any(flux.value <= 0):
        raise ValueError(
            f"flux must be positive, but reaches {flux.min():g}. If a file holds log10 of it, "
            "read it with log_flux=True"
        )
    if np.any(dnds.value < 0):
        raise ValueError(
            f"counts cannot be negative, but dnds reaches {dnds.min():g}. If a file holds log10 "
            "of it, read it with log_dnds=True"
        )
    order = np.argsort(flux)
    flux, dnds = flux[order], dnds[order]
    repeated = flux[1:][np.diff(np.log(flux.value)) < 1e-12]
    if repeated.size:
        raise ValueError(f"the flux {repeated[0]:g} is in the table twice: give each once")
    return flux, dnds


def _positive_stretch(flux: u.Quantity, dnds: u.Quantity) -> tuple[int, int]:
    """The first and last rows with sources. Zeros between them have no logarithm."""
    rows = np.flatnonzero(dnds.value > 0)
    if rows.size < 2:
        raise ValueError(f"a table of counts needs two rows with dnds above zero, not {rows.size}")
    gaps = rows[:-1][np.diff(rows) > 1] + 1
    if gaps.size:
        raise ValueError(
            f"dnds is zero at {flux[gaps[0]]:g}, between rows with sources, which would forbid "
            "that flux: remove the row to interpolate across it"
        )
    return int(rows[0]), int(rows[-1])
