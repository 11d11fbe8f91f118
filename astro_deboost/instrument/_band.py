"""One band of a survey: where its fluxes and noise are, and how they were measured."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, field

import astropy.units as u
import numpy as np
from astropy.modeling import Model

from astro_deboost._support._arrays import read_only
from astro_deboost._support._options import check_choices, option
from astro_deboost._support._types import NoiseLike, PhotometryLike, UnitLike
from astro_deboost._support._units import check_temperature, parse_unit, to_arcsec, to_ghz
from astro_deboost.instrument.beams._beam import Beam, BeamLike, as_beam, resolve_beam
from astro_deboost.io.images._read import is_image, read_noise_image

from ._flux_map import grid_of
from ._photometry import Photometry, psf_parameters
from ._resolved import Noise, ResolvedBand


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
        The name of the flux column. It is found unaided in tables from photutils, PyBDSF, Aegean,
        Selavy, SExtractor and sep, and where it is called ``flux`` or ``flux_<name>``.
    noise : str, `~astropy.units.Quantity` or map, optional
        The rms error of the flux: a column's name, one value, one value a row, or a map (a 2-D
        Quantity, NDData, an HDU or a `~pathlib.Path`) read at the sources' positions.
        The default is the finder's column of the map's rms, or else the flux's own error column.
    noise_kind : {"instrumental", "total"}, optional
        Confusion noise is added to instrumental noise, and total noise already holds it. The
        default is instrumental, unless the noise is a finder's rms of the map, or is not a column
        and the beam comes from `matched_filter`, which then says.
    pixel_scale : `~astropy.units.Quantity` ['angle'], optional
        The side of the map's pixels. Sums over pixels, values per pixel, and beams given as
        arrays or PSF models need it.
    flux_unit : unit or str, optional
        The unit of fluxes and noise that have none of their own.
    temperature : {"cmb", "rayleigh-jeans"}, optional
        The scale of values in kelvin.
    aperture_radius : float or `~astropy.units.Quantity` ['angle'], optional
        The radius of aperture photometry, in pixels or as an angle, if the table has lost it.
    flux_kind : {"peak", "psf", "aperture", "sum", "integrated"}, optional
        What the flux column holds: a peak, a PSF fit's flux, a sum in an aperture or over all the
        source's pixels, or the total of a fit of free size. The default is from the table.
    integrated_flux : str, optional
        The column of a fitted Gaussian's total flux, such as PyBDSF's ``Total_flux``, to be used
        beside the peak. It needs the Debooster's ``sizes``. With those, an integrated ``flux`` is
        taken as this, and the finder's peak is read with it.
    photometry : photutils finder, ``PSFPhotometry``, aperture or callable, optional
        What made the table; a function takes an image and returns a table. It is run on the beam
        to find the column's scale, and on mock maps by ``likelihood="simulated"`` and `validate`.
    background : {"mean", "clipped", "none"}, optional
        What was subtracted from the map. A clipped level is one from ``Background2D``, BANE,
        PyBDSF or SExtractor. The default is the finder's, or else follows ``mean_subtracted``.
    epoch : str, number or other label, optional
        When the band was observed. Bands with the same label were observed together, and so were
        all those with none. It matters only if the prior has ``variability``.
    measured_at : {"detection", "source"}, optional
        With several bands, where this one's flux was read: at the detection band's peak, or at
        the source itself, as in follow-up or a cross-match. The latter is not a detection band.
        The default is "detection", with a warning if the beam is far narrower than that band's.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astro_deboost import Band
    >>> Band("850", 850 * u.um, beam=14.8 * u.arcsec, flux="S850", noise="e_S850").noise_kind
    'instrumental'
    """

    name: str
    spectral: u.Quantity | None
    _: KW_ONLY
    beam: BeamLike = option(
        "beam",
        "BEAM",
        "the response in the measured map: a FWHM (14.8arcsec), a pixel's area (1arcmin2), a FITS "
        "image, or a TOML table such as '{fwhm=\"14.8arcsec\", matched=true}'",
    )
    flux: str | None = option(
        "text", "COL", "the flux column (found unaided in photutils' tables)", default=None
    )
    noise: "NoiseLike | None" = option(
        "noise", "COL_OR_VALUE", "a column, a value such as 1.2mJy, or a FITS map", default=None
    )
    noise_kind: str | None = option(
        ("instrumental", "total"),
        "KIND",
        "instrumental (default), or total: with confusion",
        default=None,
    )
    pixel_scale: u.Quantity | None = option(
        "angle", "ANGLE", "of the map, for sums and values per pixel", default=None
    )
    flux_unit: UnitLike | None = option(
        "flux_unit", "UNIT", "of fluxes and noise that have none, such as mJy", default=None
    )
    temperature: str | None = option(
        "text", "SCALE", "of values in kelvin: cmb or rayleigh-jeans", default=None
    )
    aperture_radius: u.Quantity | float | None = option(
        "radius", "SIZE", "of a circular aperture: in pixels, or an angle", default=None
    )
    flux_kind: str | None = option(
        ("peak", "psf", "aperture", "sum", "integrated"),
        "KIND",
        "what the flux column is: peak, psf, aperture, sum or integrated (default: as it shows)",
        default=None,
    )
    integrated_flux: str | None = option(
        "text", "COL", "the column of a fit's total flux, to use beside its peak", default=None
    )
    photometry: "PhotometryLike | None" = None
    background: str | None = option(
        ("mean", "clipped", "none"),
        "LEVEL",
        "what was subtracted from the map: mean, clipped or none (default: the finder's, or mean)",
        default=None,
    )
    epoch: Hashable = option("label", default=None)
    measured_at: str | None = option(("detection", "source"), default=None)

    _resolved: ResolvedBand = field(init=False)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise TypeError(f"A band's name must be text, such as '150', not {self.name!r}.")
        if not isinstance(self.flux, str | None):
            raise TypeError(
                f"flux must be a column's name, not {type(self.flux).__name__}. Give an array "
                "of fluxes in place of the table."
            )
        if not isinstance(self.integrated_flux, str | None):
            raise TypeError("integrated_flux must be the name of a column of the table.")
        check_choices(Band, vars(self))
        spectral, scale, noise = self.spectral, self.pixel_scale, self.noise
        if spectral is not None:
            to_ghz(spectral)
            spectral = read_only(spectral.copy())
        if self.flux_unit is not None:
            parse_unit(self.flux_unit)
        temperature = check_temperature(self.temperature)
        if is_image(noise):
            noise = read_noise_image(noise)
            is_sampled = isinstance(self.beam, Beam) and resolve_beam(self.beam).map_pixel
            if scale is None and not is_sampled and (side := grid_of(noise).pixel):
                scale = side * u.arcsec
        pixel = None if scale is None else to_arcsec(scale, "pixel_scale")
        beam = as_beam(self.beam, scale)
        response = resolve_beam(beam)
        _check_pixel_scale(pixel, response.map_pixel)
        from_filter = None if isinstance(noise, str | None) else response.noise_kind
        noise_kind = self.noise_kind or from_filter
        band = ResolvedBand(
            self.name,
            spectral,
            response,
            self.flux,
            None,
            noise_kind,
            pixel,
            self.flux_unit,
            temperature,
            _checked_radius(self.aperture_radius),
            _psf_model(self.beam),
            self.flux_kind,
            None if self.photometry is None else Photometry.of(self.photometry),
            self.background,
            epoch=_checked_epoch(self.epoch),
            measured_at=self.measured_at,
            integrated_flux=self.integrated_flux,
        ).with_noise(noise)
        vars(self).update(
            _resolved=band,
            spectral=spectral,
            beam=beam,
            noise=band.noise.stated if isinstance(band.noise, Noise) else band.noise,
            noise_kind=noise_kind or "instrumental",
            pixel_scale=None if pixel is None else read_only(pixel * u.arcsec),
            temperature=temperature,
            aperture_radius=band.aperture_radius,
        )

    def __repr__(self) -> str:
        parts = [repr(self.name), str(self.spectral), f"beam={self.beam!r}"]
        if self.flux is not None:
            parts.append(f"flux={self.flux!r}")
        if self.integrated_flux is not None:
            parts.append(f"integrated_flux={self.integrated_flux!r}")
        if isinstance(self.noise, str):
            parts.append(f"noise={self.noise!r}")
        elif isinstance(self.noise, u.Quantity):
            shape = " x ".join(map(str, self.noise.shape))
            parts.append(f"noise=<{shape} values>" if shape else f"noise={self.noise:.4g}")
        if self.epoch is not None:
            parts.append(f"epoch={self.epoch!r}")
        return f"Band({', '.join(parts)}, noise_kind={self.noise_kind!r})"


def resolve_bands(bands: Band | Sequence[Band]) -> tuple[ResolvedBand, ...]:
    listed = bands if isinstance(bands, Sequence) else [bands]
    if not listed or not all(isinstance(band, Band) for band in listed):
        raise TypeError("bands must be a Band, or a list of one or more.")
    names = [band.name for band in listed]
    if len(set(names)) < len(names):
        raise ValueError(f"Each band needs a name of its own, not {names}.")
    return tuple(band._resolved for band in listed)


def check_detection_band(name: str, names: Sequence[str]) -> None:
    if name not in ("best", *names):
        raise ValueError(f"detection_band must be 'best' or one of {names}, not {name!r}.")


def _check_pixel_scale(given: float | None, beams: float | None) -> None:
    if given and beams and abs(given / beams - 1) > 0.01:
        raise ValueError(
            f"pixel_scale is {given:.4g} arcsec, but the beam comes from a map with pixels of "
            f"{beams:.4g} arcsec. Leave pixel_scale out."
        )


def _checked_epoch(epoch: Hashable) -> Hashable:
    shape: tuple[int, ...] = getattr(epoch, "shape", ())
    if isinstance(epoch, list | dict | set) or shape or epoch != epoch:
        raise TypeError(f"epoch must be one label, such as '2011' or 2011, not {epoch!r}.")
    return epoch


def _checked_radius(radius: u.Quantity | float | None) -> u.Quantity | float | None:
    """An aperture's radius as an angle, or as a float in pixels."""
    if radius is None:
        return None
    if isinstance(radius, u.Quantity) and radius.unit != u.pix:
        return read_only(to_arcsec(radius, "aperture_radius") * u.arcsec)
    pixels = getattr(radius, "value", radius)
    if not isinstance(pixels, int | float | np.number) or not 0 < pixels < np.inf:
        raise ValueError(
            f"aperture_radius must be positive, in pixels or an angle, not {radius!r}."
        )
    return float(pixels)


def _psf_model(beam: Model) -> "Model | None":
    """A beam given as a photutils model keeps its normalisation, which a fit of it depends on."""
    is_psf = set(psf_parameters(beam)) <= set(getattr(beam, "param_names", ()))
    return beam.copy() if is_psf else None
