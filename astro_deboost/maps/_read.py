"""A map in any container and unit, with its noise, background and primary beam, as a SkyMap."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._types import MapLike, PathLike, UnitLike
from astro_deboost._support._units import (
    check_temperature,
    has_unit,
    parse_unit,
    plain_flux_unit,
    to_ghz,
    unit_of,
)
from astro_deboost.instrument._flux_map import (
    FluxScale,
    as_rms,
    grid_of,
    is_relative,
    unit_of_image,
)
from astro_deboost.instrument._grid import Grid
from astro_deboost.instrument.beams._beam import BeamLike, resolve_beam
from astro_deboost.io.images._fits import Extension
from astro_deboost.io.images._header import (
    filter_evidence,
    interferometer_evidence,
    spectral_in,
    stokes_in,
)
from astro_deboost.io.images._image import Image
from astro_deboost.io.images._read import is_image, names_extension, read_image, read_noise_image
from astro_deboost.io.images._roles import Role, is_brightness

from ._map_beam import choose_beam
from ._primary_beam import LOWEST_GAIN, STATES, is_corrected, rise_of_noise, usable_gain
from ._sky_map import Findings, SkyMap, findings_of, new_map

if TYPE_CHECKING:
    from astropy.io.fits import Header
    from photutils.background import Background2D

#: One value, a map, or the name of an extension of the image's file.
LayerLike: TypeAlias = "u.Quantity | float | MapLike"
BackgroundLike: TypeAlias = "LayerLike | Background2D | tuple[LayerLike, str]"
GainLike: TypeAlias = "MapLike | tuple[MapLike, str]"

_BACKGROUNDS = ("mean", "clipped", "none")
_STALE = (
    r"NAXIS\d*|BITPIX|B(UNIT|SCALE|ZERO|LANK)|SIGUNIT|ZUNITS|CHECKSUM|DATASUM|WCSAXES|"
    r"(CTYPE|CRVAL|CRPIX|CDELT|CUNIT|CROTA|PC|CD|PV)[\d_]+"
)
_SAMPLE = 200_000  # pixels from which a map's level and scatter are judged
# The scatter of a map over its stated noise. Confusion raises it, but nothing lowers it.
_CREDIBLE_SCATTER = (1 / 3, 30)


def read_map(
    source: MapLike,
    *,
    hdu: int | str | tuple[str, int] | None = None,
    noise: "LayerLike | None" = None,
    background: "BackgroundLike | None" = None,
    primary_beam: "GainLike | None" = None,
    beam: "BeamLike | PathLike | None" = None,
    unit: UnitLike | None = None,
    spectral: u.Quantity | None = None,
    name: str | None = None,
    pixel_scale: u.Quantity | None = None,
    temperature: str | None = None,
) -> SkyMap:
    """Read a map with its noise, mask, beam, frequency and WCS, and convert it to flux per beam.

    Each keyword is for what the file lacks or leaves in doubt.

    Parameters
    ----------
    source : path-like, HDU, `~astropy.nddata.NDData`, `~astropy.nddata.Cutout2D` or array
        One 2-D image. Further axes of length one are dropped.
    hdu : int, str or (str, int), optional
        The extension that holds the image.
    noise : `~astropy.units.Quantity`, map, path-like or str, optional
        The rms of a pixel: one value, a map, a file, or the name of an extension. A variance or
        a weight is known by its name or unit. With a primary beam, one value is the rms where
        the gain is 1.
    background : str, `~astropy.units.Quantity`, map, path-like or ``Background2D``, optional
        What was subtracted already (``"mean"``, ``"clipped"`` or ``"none"``, as in `Band`), or a
        level to subtract now. A map of it is taken to be a clipped level; a pair such as
        ``(level, "none")`` says what the map is after the subtraction.
    primary_beam : map, path-like or (map, str), optional
        The gain, which is 1 at the centre. The image is divided by it, unless its noise or its
        name shows that it was; ``(gain, "corrected")`` or ``(gain, "uncorrected")`` says which
        the image is. Pixels with a gain below 0.2 are masked.
    beam : `Beam`, beam-like or path-like, optional
        The response to a point source in this map. Its position angle is east of north, but a
        kernel or a PSF model is in the map's pixels.
    unit : unit-like, optional
        The unit of an image, a noise or a background that has none.
    spectral : `~astropy.units.Quantity` ['length', 'frequency'], optional
        The wavelength or frequency.
    name : str, optional
        Names the map's band; by default after its frequency, or else its file.
    pixel_scale : `~astropy.units.Quantity` ['angle'], optional
        The side of a pixel, for a map with no WCS.
    temperature : {"cmb", "rayleigh-jeans"}, optional
        The scale of a map in kelvin.

    Returns
    -------
    SkyMap
        A copy, in the map's own unit if that is a flux per beam, and otherwise in mJy.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> from astro_deboost import read_map
    >>> image = np.zeros((40, 60)) * u.MJy / u.sr
    >>> read_map(image, beam=18 * u.arcsec, pixel_scale=6 * u.arcsec, spectral=250 * u.um)
    <SkyMap '250um': 40 x 60 pixels of 6 arcsec, in mJy, at 250 um, beam 18 arcsec>
    """
    image = read_image(source, hdu)
    _check_is_sky(image, hdu)
    notes = [f"The image is {image.label}."] if image.file_name else []
    notes += image.notes
    if isinstance(source, SkyMap):
        known = findings_of(source)
        beam = source.beam if beam is None else beam
        spectral = source.spectral if spectral is None else spectral
        name, notes = name or source.name, list(known.notes)
        if pixel_scale is not None:
            known = replace(known, grid=grid_of(image, pixel_scale))
    else:
        known = _header_findings(image, grid_of(image, pixel_scale), notes)
    grid = known.grid

    if spectral is None and (stated := spectral_in(image.header)):
        spectral = stated[0]
        notes.append(f"The map is at {spectral:.6g}, from {stated[1]}.")
    chosen = choose_beam(beam, image, grid, notes)
    scale = FluxScale(
        None if chosen is None else resolve_beam(chosen),
        None if spectral is None else to_ghz(spectral),
        check_temperature(temperature),
    )
    is_for_layer = has_unit(image.unit) and (_is_bare(noise) or _is_bare(background))
    image = replace(
        image, unit=unit_of_image(image, unit) if is_for_layer else _choose_unit(image, unit)
    )
    reader = _Layers(source, image, grid, scale, unit, notes)
    flux = reader.in_flux(image)
    if background is not None:
        known = replace(known, background=reader.subtract(background, flux))
    error, depth = reader.noise(noise, flux)
    is_level = noise is not None and not _is_map(noise)

    gain, is_new = known.gain, primary_beam is not None or image.gain is not None
    if is_new and gain is not None:
        raise ValueError("This SkyMap has its primary beam already. Leave primary_beam out.")
    if is_new:
        gain, was_corrected = reader.gain(primary_beam)
        flux = np.where(np.isnan(gain), np.nan, flux if was_corrected else flux / gain)
        error, depth = (_corrected(each, gain, was_corrected, is_level) for each in (error, depth))
    elif gain is not None and is_level:
        error = error / gain
    if depth is None:
        depth = 1 / gain if is_new and gain is not None else known.depth
    for rms in (error, depth if error is None else None):
        if rms is not None:
            flux[np.isnan(rms)] = np.nan
    if np.isnan(flux).all():
        raise ValueError("No pixel has a finite value and a positive error, and is unmasked.")

    return new_map(
        flux << reader.unit,
        error,
        replace(known, depth=depth, gain=gain, notes=tuple(notes)),
        meta=_meta(image),
        beam=chosen,
        spectral=spectral,
        name=_default_name(spectral, image) if name is None else name,
    )


def _check_is_sky(image: Image, hdu: Extension | None) -> None:
    if hdu is None and image.role not in (None, Role.SKY):
        warn_the_caller(
            f"By its name or unit, {image.label} is {image.role.value} and not an image of the "
            "sky. Give the image, or confirm this one with hdu."
        )
    if hdu is None and (stokes := stokes_in(image.header)):
        warn_the_caller(
            f"The header of {image.label} says Stokes {stokes}, and counts are of total flux. "
            "Give the Stokes I image, or confirm this one with hdu."
        )


def _header_findings(image: Image, grid: Grid, notes: list[str]) -> Findings:
    if synthesis := interferometer_evidence(image.header):
        notes.append(f"It is an interferometer's image, as {synthesis}.")
    if matched := filter_evidence(image.header, image.file_name):
        notes.append(f"It has been through a matched filter, as {matched}.")
    return Findings(grid, is_interferometric=bool(synthesis), is_filtered=bool(matched))


def _choose_unit(image: Image, given: UnitLike | None) -> UnitLike:
    """The image's own unit. `given` may add what a bare Jy or K leaves open, but not gainsay it."""
    if not (has_unit(given) and is_brightness(image.unit)):
        return unit_of_image(image, given)
    own, stated = parse_unit(image.unit), parse_unit(given)
    if own.unit in (stated.unit * per for per in (u.one, u.beam, u.pix, u.beam**-1)):
        if own.temperature in (None, stated.temperature):
            return given
        if stated.temperature is None:
            return image.unit
    raise u.UnitsError(
        f"The unit of {image.label} is {image.unit}, but unit is {given}. Leave unit out, or "
        "correct the map's own."
    )


def _is_bare(layer: object) -> bool:
    return isinstance(layer, int | float | np.ndarray) and not has_unit(unit_of(layer))


def _is_map(layer: LayerLike) -> bool:
    return isinstance(layer, str | os.PathLike) or is_image(layer)


def _with_word(given: object, words: Sequence[str], keyword: str) -> tuple[LayerLike, str | None]:
    if not (type(given) is tuple and len(given) == 2 and isinstance(given[1], str)):
        return given, None
    if given[1] not in words:
        raise ValueError(f"The word in {keyword} must be one of {words}, not {given[1]!r}.")
    return given


@dataclass(frozen=True)
class _Layers:
    """Reads what goes with an image onto its grid, and in the unit of the result."""

    source: MapLike
    image: Image
    grid: Grid
    scale: FluxScale
    spare_unit: UnitLike | None
    notes: list[str]

    @property
    def unit(self) -> u.UnitBase:
        return plain_flux_unit(self.image.unit)

    def in_flux(self, layer: Image, keyword: str = "") -> Array:
        # What is per pixel is so in its own pixels.
        own = self._grid_of(layer)
        unit = unit_of_image(layer, self.spare_unit)
        factor = self.scale.factor(unit, own, layer.label, self.unit)
        how = f"times {np.median(factor):.5g}" + (" at the median pixel" if factor.ndim else "")
        how = "per beam" if np.all(factor == 1) else f"{how} for {self.unit} per beam"
        self.notes.append(f"The {keyword or 'image'} is in {unit}, {how}.")
        return self._on_grid(layer.values * factor, own, keyword)

    def noise(self, given: "LayerLike | None", flux: Array) -> tuple[Array | None, Array | None]:
        """The rms, or else the rms up to a factor."""
        found = self.image.noise
        if given is not None and _is_map(given):
            found = read_noise_image(*self._locate(given, "noise"))
        elif given is not None:
            found = replace(self._level(given, "noise"), role=Role.RMS)
        if found is None or found.role is None:
            return None, None
        rms = as_rms(found)
        self.notes.append(f"The noise is from {found.label}, which is {found.role.value}.")
        if is_relative(found):
            return None, self._on_grid(rms.values, self._grid_of(rms), "noise")
        error = self.in_flux(rms, "noise")
        if found.file_name and not names_extension(self.source, given):
            _check_scatter(flux, error, found)
        if lost := np.count_nonzero(np.isfinite(flux) & np.isnan(error)):
            self.notes.append(f"{lost} pixels have no positive noise, and are masked.")
        return error, None

    def subtract(self, given: BackgroundLike, flux: Array) -> str | None:
        """Subtract a level in place. Returns what the map has then had subtracted."""
        if isinstance(given, str) and given in _BACKGROUNDS:
            return given
        given, word = _with_word(given, _BACKGROUNDS, "background")
        if hasattr(given, "background"):  # a Background2D, in the unit that it was given
            level = read_image(given.background)
            level = replace(level, unit=level.unit or self.image.unit, label="a Background2D")
        elif _is_map(given):
            level = read_image(*self._locate(given, "background"), [Role.BACKGROUND])
            if level.values.shape == flux.shape and np.array_equal(
                level.values, self.image.values, equal_nan=True
            ):
                raise ValueError(f"The background is {level.label}, which is the image itself.")
        else:
            flux -= self.in_flux(self._level(given, "background"), "background")
            self.notes.append(f"A background of {given} is subtracted.")
            return word or _level_at_zero(flux)
        flux -= self.in_flux(level, "background")
        self.notes.append(f"The background from {level.label} is subtracted.")
        return word or "clipped"

    def gain(self, given: "GainLike | None") -> tuple[Array, bool]:
        """The gain, NaN where it is low, and whether the image was corrected for it."""
        given, state = _with_word(given, STATES, "primary_beam")
        found = self.image.gain
        if given is not None or found is None:
            found = read_image(*self._locate(given, "primary_beam"), [Role.GAIN])
        values = self._on_grid(found.values, self._grid_of(found), "primary_beam")
        gain = usable_gain(values, found.label)
        was_corrected, evidence = is_corrected(self.image, gain, state)
        self.notes.append(
            f"The primary beam is {found.label}. The image "
            f"{'was corrected already' if was_corrected else 'is now divided by it'}, as "
            f"{evidence}. Gains below {LOWEST_GAIN} are masked."
        )
        return gain, was_corrected

    def _locate(self, given: MapLike, keyword: str) -> tuple[MapLike, str | None]:
        if isinstance(given, str) and names_extension(self.source, given):
            return self.source, given
        if isinstance(given, str) and not (set(given) & set("./\\[") or Path(given).exists()):
            words = f", nor one of {_BACKGROUNDS}" if keyword == "background" else ""
            raise ValueError(
                f"{keyword} is {given!r}, which is neither a file nor an extension of the "
                f"image's{words}."
            )
        return given, None

    def _level(self, value: u.Quantity | float, keyword: str) -> Image:
        if np.ndim(value) != 0:
            raise ValueError(
                f"{keyword} must be one value or a map, not of shape {np.shape(value)}."
            )
        number = float(getattr(value, "value", value))
        if not np.isfinite(number):
            raise ValueError(f"{keyword} must be finite, not {value}.")
        values, unit = np.broadcast_to(number, self.grid.shape), unit_of(value)
        unit = self.unit if number == 0 and not has_unit(unit) else unit
        return replace(self.image, values=values, unit=unit, label=f"{keyword}=", file_name="")

    def _grid_of(self, layer: Image) -> Grid:
        own = Grid(layer.values.shape, layer.wcs)
        return (
            self.grid if layer.wcs is self.image.wcs or self.grid.matches(own) else grid_of(layer)
        )

    def _on_grid(self, values: Array, own: Grid, keyword: str) -> Array:
        if values.shape != own.shape:
            own = Grid(values.shape)
        if own is not self.grid and own.wcs is not None:
            self.notes.append(f"The {keyword} is on another grid, and is read through its WCS.")
        return self.grid.resample(values, own, keyword)


def _sample(values: Array) -> Array:
    values = values[np.isfinite(values)]
    return values[:: 1 + values.size // _SAMPLE]


def _scatter(values: Array) -> float:
    """The rms of a Gaussian with the same lower half, which sources hardly reach."""
    low, middle = np.quantile(values, [0.1587, 0.5])
    return float(middle - low)


def _level_at_zero(flux: Array) -> str | None:
    """Which of its levels a map has at zero, to a twentieth of its scatter."""
    if not (values := _sample(flux)).size:
        return None
    levels = {"mean": abs(np.nanmean(flux)), "clipped": abs(np.median(values))}
    word = min(levels, key=levels.__getitem__)
    return word if levels[word] <= _scatter(values) / 20 else None


def _check_scatter(flux: Array, error: Array, noise: Image) -> None:
    """A variance taken for an rms, or a noise in another unit, is far from the map's scatter."""
    scores = _sample(flux / error)
    scores = scores[scores != 0]
    # A model of the sky has no negative pixels, and no noise to compare with.
    if scores.size < 500 or np.mean(scores < 0) < 0.1:
        return
    if not _CREDIBLE_SCATTER[0] < (ratio := _scatter(scores)) < _CREDIBLE_SCATTER[1]:
        warn_the_caller(
            f"The map's scatter is {ratio:.3g} times the noise from {noise.label}, which may be "
            "of another kind or unit than it says. Give noise as a StdDevUncertainty, a "
            "VarianceUncertainty or an InverseVariance with its unit, or as one value."
        )


def _corrected(rms: Array | None, gain: Array, was_corrected: bool, is_level: bool) -> Array | None:
    """The noise after the correction. A map of it need not be in the same state as the image."""
    if rms is None:
        return None
    rise = 0 if is_level else rise_of_noise(rms, gain)
    if not is_level and (was_corrected if rise is None else rise > 0.5):
        return np.where(np.isnan(gain), np.nan, rms)
    return rms / gain


def _meta(image: Image) -> "Header":
    """The header, without what the conversion and the WCS have replaced."""
    meta = image.header.copy()
    for key in set(meta):
        if re.fullmatch(_STALE, key):
            meta.remove(key, remove_all=True)
    return meta


def _default_name(spectral: u.Quantity | None, image: Image) -> str:
    if spectral is not None:
        return f"{float(f'{spectral.value:.3g}'):g}{spectral.unit}"
    return re.sub(r"(?i)(\.(fits?|fts|gz|fz|bz2))+$", "", image.file_name) or "map"
