"""One band of a survey: where its fluxes and noise are, and how they were measured."""

from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._units import (
    check_temperature,
    has_unit,
    mjy_per_unit,
    parse_unit,
    to_arcsec,
    to_ghz,
    unit_of,
)
from astro_deboost.instrument.beams._beam import as_beam
from astro_deboost.io.text._cells import float_values

from ._flux_map import is_map, read_map

_NOISE_KINDS = ("instrumental", "total")


@dataclass(frozen=True, eq=False, repr=False)
class Band:
    """One band of a survey: its beam, and where to find its fluxes and their noise.

    Parameters
    ----------
    name : str
        Names the band in priors and in the columns of the result.
    spectral : `~astropy.units.Quantity` ['length', 'frequency'] or None
        The wavelength or frequency. It may be None if there is only one band.
    beam : `Beam` or beam-like
        The response to a point source in the map that was measured, filtering included. For
        PSF photometry, that is the map given to the fitter, or the fitted PSF model itself.
    flux : str, optional
        The name of the flux column. It is found unaided in tables from photutils, PyBDSF and
        Aegean, and where it is called ``flux`` or ``flux_<name>``.
    noise : str, `~astropy.units.Quantity` or map, optional
        The rms error of the flux: a column's name, one value, one value a row, or a map (a 2-D
        Quantity, NDData, an HDU or a `~pathlib.Path`) read at the sources' pixel positions.
        The default is the flux's own error column.
    noise_kind : {"instrumental", "total"}, optional
        Confusion noise is added to instrumental noise, and total noise already holds it. The
        default is instrumental, or what `matched_filter` found if the beam comes from there
        and the noise is not a column.
    pixel_scale : `~astropy.units.Quantity` ['angle'], optional
        The side of the map's pixels. Sums over pixels, values per pixel, and beams given as
        arrays or PSF models need it.
    flux_unit : unit or str, optional
        The unit of fluxes and noise that have none of their own.
    temperature : {"cmb", "rayleigh-jeans"}, optional
        The scale of values in kelvin.
    aperture_radius : float or `~astropy.units.Quantity` ['angle'], optional
        The radius of aperture photometry, in pixels or as an angle, if the table has lost it.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astro_deboost import Band
    >>> Band("850", 850 * u.um, beam=14.8 * u.arcsec, flux="S850", noise="e_S850").noise_kind
    'instrumental'
    """

    name: str
    spectral: Any
    _: KW_ONLY
    beam: Any
    flux: str | None = None
    noise: Any = None
    noise_kind: str | None = None
    pixel_scale: Any = None
    flux_unit: Any = None
    temperature: str | None = None
    aperture_radius: Any = None

    _frequency: float | None = field(init=False, default=None)  # GHz
    # The noise in mJy, in whichever one of three shapes it was given.
    _noise_level: float | None = field(init=False, default=None)
    _noise_rows: Array | None = field(init=False, default=None)
    _noise_map: Array | None = field(init=False, default=None)
    # If the beam was given as a PSF model: its class's name, and its peak at flux=1.
    _psf: tuple[str, float] | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise TypeError(f"A band's name must be text, such as '150', not {self.name!r}.")
        if not isinstance(self.flux, str | None):
            raise TypeError(
                f"flux must be a column's name, not {type(self.flux).__name__}. Give an array "
                "of fluxes in place of the table."
            )
        if self.spectral is not None:
            self._set(_frequency=to_ghz(self.spectral), spectral=_frozen(self.spectral))
        if self.pixel_scale is not None:
            self._set(pixel_scale=_frozen(to_arcsec(self.pixel_scale, "pixel_scale") * u.arcsec))
        if self.flux_unit is not None:
            parse_unit(self.flux_unit)
        self._set(
            temperature=check_temperature(self.temperature),
            aperture_radius=_checked_radius(self.aperture_radius),
        )
        if is_map(self.noise):
            self._read_noise_map()
        self._set(beam=as_beam(self.beam, self.pixel_scale), _psf=_describe_psf(self.beam))
        self._check_pixel_scale()

        is_column = isinstance(self.noise, str | None)
        if not is_column and self._noise_map is None:
            self._read_noise_values()
        if self.noise_kind is None:
            self._set(noise_kind=(not is_column and self.beam._noise_kind) or "instrumental")
        if self.noise_kind not in _NOISE_KINDS:
            raise ValueError(
                f"noise_kind must be 'instrumental' or 'total', not {self.noise_kind!r}."
            )

    def __repr__(self) -> str:
        parts = [repr(self.name), str(self.spectral), f"beam={self.beam!r}"]
        if self.flux is not None:
            parts.append(f"flux={self.flux!r}")
        if isinstance(self.noise, str):
            parts.append(f"noise={self.noise!r}")
        elif self.noise is not None:
            shape = " x ".join(map(str, self.noise.shape))
            parts.append(f"noise=<{shape} values>" if shape else f"noise={self.noise:.4g}")
        return f"Band({', '.join(parts)}, noise_kind={self.noise_kind!r})"

    @property
    def _pixel(self) -> float | None:
        """The side of the map's pixels in arcsec, if the band or its beam knows it."""
        return self.beam._map_pixel if self.pixel_scale is None else float(self.pixel_scale.value)

    def _replace(self, **changes: Any) -> "Band":
        """A band like this one, with some arguments changed."""
        arguments = {item.name: getattr(self, item.name) for item in fields(self) if item.init}
        band = Band(**(arguments | changes))
        if "beam" not in changes:
            band._set(_psf=self._psf)
        return band

    def _unit_of(self, values: Any, what: str) -> Any:
        """The unit of a column or an array: its own, or else `flux_unit`."""
        for unit in (unit_of(values), self.flux_unit):
            if has_unit(unit):
                return unit
        raise u.UnitsError(
            f"There is no unit on {what}. Attach one, or give flux_unit, such as "
            "flux_unit='mJy' (--flux-unit on the command line)."
        )

    def _mjy_per(self, unit: Any, what: str) -> float:
        """The flux in mJy of a point source that peaks at one `unit` in this band's map."""
        return mjy_per_unit(
            unit,
            what,
            beam=self.beam,
            pixel_scale=self._pixel,
            frequency=self._frequency,
            temperature=self.temperature,
        )

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _check_pixel_scale(self) -> None:
        mine, beams = self._pixel, self.beam._map_pixel
        if mine and beams and abs(mine / beams - 1) > 0.01:
            raise ValueError(
                f"pixel_scale is {mine:.4g} arcsec, but the beam comes from a map with pixels of "
                f"{beams:.4g} arcsec. Leave pixel_scale out."
            )

    def _read_noise_map(self) -> None:
        noise = read_map(
            self.noise,
            beam=self.beam,
            pixel_scale=self.pixel_scale,
            unit=self.flux_unit,
            spectral=self.spectral,
            temperature=self.temperature,
        )
        if noise.error is not None:
            raise ValueError(
                "The noise map has an uncertainty of its own, so it seems to be the image. "
                "Give noise=image.uncertainty."
            )
        noise.data.flags.writeable = False
        in_mjy = noise.data.to_value(u.mJy)
        in_mjy.flags.writeable = False
        self._set(noise=noise.data, pixel_scale=noise.pixel_scale, _noise_map=in_mjy)

    def _read_noise_values(self) -> None:
        given = self.noise
        if isinstance(given, list | tuple) and any(hasattr(item, "unit") for item in given):
            given = u.Quantity(given)
        unit = self._unit_of(given, "the noise")
        values = float_values(given, "the noise")
        in_mjy = _frozen(values * self._mjy_per(unit, "the noise") << u.mJy)
        if values.ndim:
            self._set(_noise_rows=in_mjy.value)
        elif 0 < values < np.inf:
            self._set(_noise_level=float(in_mjy.value))
        else:
            raise ValueError(f"The noise must be positive and finite, not {given}.")
        parsed, scale = parse_unit(unit)
        # K_CMB has no astropy unit, and as plain K it would lose its scale.
        self._set(noise=in_mjy if scale else _frozen(values << parsed))


def _frozen(quantity: Any) -> Any:
    copy = quantity.copy()
    copy.flags.writeable = False
    return copy


def _checked_radius(radius: Any) -> Any:
    """An aperture's radius as an angle, or as a float in pixels."""
    if radius is None:
        return None
    if isinstance(radius, u.Quantity) and radius.unit != u.pix:
        return _frozen(to_arcsec(radius, "aperture_radius") * u.arcsec)
    pixels = getattr(radius, "value", radius)
    if not isinstance(pixels, int | float | np.number) or not 0 < pixels < np.inf:
        raise ValueError(
            f"aperture_radius must be positive, in pixels or an angle, not {radius!r}."
        )
    return float(pixels)


def _describe_psf(model: Any) -> tuple[str, float] | None:
    """What a fit of this photutils model takes for a flux, which making a beam of it forgets."""
    if not {"flux", "x_0", "y_0"} <= set(getattr(model, "param_names", ())):
        return None
    model = model.copy()
    model.flux = 1 if model.flux.unit is None else 1 * model.flux.unit
    x, y = np.meshgrid(*2 * [np.linspace(-1, 1, 9)])  # An image's peak may be off its centre.
    values = np.asarray(model(model.x_0.value + x, model.y_0.value + y))
    return type(model).__name__, float(values.max())
