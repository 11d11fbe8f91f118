"""What goes with an image: its noise, background and primary beam, on its grid."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._types import MapLike, UnitLike
from astro_deboost._support._units import has_unit, plain_flux_unit, unit_of
from astro_deboost.instrument._flux_map import (
    FluxScale,
    as_rms,
    grid_of,
    is_relative,
    unit_of_image,
)
from astro_deboost.instrument._grid import Grid
from astro_deboost.io.images._image import Image
from astro_deboost.io.images._lazy import (
    Pixels,
    count_in_words,
    filled,
    is_anywhere,
    sample,
    settled,
)
from astro_deboost.io.images._read import (
    UNNAMED,
    is_image,
    names_extension,
    open_image,
    open_noise_image,
)
from astro_deboost.io.images._roles import Role, is_brightness

from ._primary_beam import LOWEST_GAIN, STATES, is_corrected, usable_gain

if TYPE_CHECKING:
    from photutils.background import Background2D

#: One value, a map, or the name of an extension of the image's file.
LayerLike: TypeAlias = "u.Quantity | float | MapLike"
BackgroundLike: TypeAlias = "LayerLike | Background2D | tuple[LayerLike, str]"
GainLike: TypeAlias = "MapLike | tuple[MapLike, str]"

_BACKGROUNDS = ("mean", "clipped", "none")
_SAMPLE = 200_000  # pixels from which a map's level and scatter are judged
# The scatter of a map over its stated noise. Confusion raises it, but nothing lowers it.
_CREDIBLE_SCATTER = (1 / 3, 30)


def is_map(layer: LayerLike) -> bool:
    return isinstance(layer, str | os.PathLike) or is_image(layer)


def _with_word(given: object, words: Sequence[str], keyword: str) -> tuple[LayerLike, str | None]:
    if not (type(given) is tuple and len(given) == 2 and isinstance(given[1], str)):
        return given, None
    if given[1] not in words:
        raise ValueError(f"The word in {keyword} must be one of {words}, not {given[1]!r}.")
    return given


@dataclass(frozen=True)
class Layers:
    """Reads what goes with an image onto its grid, and in the unit of the result."""

    source: MapLike
    image: Image
    meant_unit: UnitLike  # what the image's unit stands for, in any map that has it
    grid: Grid
    scale: FluxScale
    spare_unit: UnitLike | None
    notes: list[str]
    without_unit: list[str] = field(default_factory=list)  # the layers that took the spare one

    @property
    def unit(self) -> u.UnitBase:
        return plain_flux_unit(self.meant_unit)

    def in_flux(self, layer: Image, keyword: str = "") -> Pixels:
        # What is per pixel is so in its own pixels.
        own = self._grid_of(layer)
        unit = unit_of_image(layer, self.spare_unit)
        if unit is not layer.unit:
            self.without_unit.append(keyword)
        elif str(unit) == str(self.image.unit) and layer.label != f"{keyword}=":  # not one value
            unit = self.meant_unit
        factor = self.scale.factor(unit, own, layer.label, self.unit)
        some = sample(factor)[0] if factor.ndim else factor
        how = f"times {np.nanmedian(some):.5g}" + (" at the median pixel" if factor.ndim else "")
        how = "and is used as it is" if np.all(some == 1) else f"{how} for {self.unit} per beam"
        self.notes.append(f"The {keyword or 'image'} is in {unit}, {how}.")
        if not keyword and self.scale.beam is not None and is_brightness(unit):
            self.notes.append(
                "So every flux is in proportion to the beam's solid angle, wings included, which "
                f"is taken as {self.scale.beam.solid_angle:.4g} square arcsec."
            )
        return self._on_grid(layer.values * factor, own, keyword)

    def noise(
        self, given: "LayerLike | None", flux: Pixels
    ) -> tuple["Pixels | None", "Pixels | None"]:
        """The rms, or else the rms up to a factor."""
        found = self.image.noise
        if given is not None and is_map(given):
            found = _named(open_noise_image(*self._locate(given, "noise")), "noise")
            if hasattr(given, "uncertainty_type") and not (found.unit or self.spare_unit):
                found = replace(found, unit=self.image.unit)  # as in an NDData
        elif given is not None:
            found = replace(self._level(given, "noise"), role=Role.RMS)
        if found is None or found.role is None:
            return None, None
        rms = as_rms(found)
        self.notes.append(f"The noise is from {found.label}, which is {found.role.value}.")
        if is_relative(found):
            return None, self._on_grid(rms.values, self._grid_of(rms), "noise")
        error = self.in_flux(rms, "noise")
        fluxes, errors = sample(flux, error)
        if found.file_name:
            _check_scatter(fluxes, errors, found)
        if (lost := np.isfinite(fluxes) & np.isnan(errors)).any():
            count = count_in_words(lost, flux.shape)
            self.notes.append(f"{count} pixels have no positive noise, and are masked.")
        return error, None

    def subtract(self, given: BackgroundLike, flux: Pixels) -> tuple[Pixels, str | None]:
        """The map less a level, and what it has then had subtracted."""
        if isinstance(given, str) and given in _BACKGROUNDS:
            return flux, given
        given, word = _with_word(given, _BACKGROUNDS, "background")
        if hasattr(given, "background"):  # a Background2D, in the unit that it was given
            level = open_image(given.background)
            level = replace(level, unit=level.unit or self.image.unit, label="a Background2D")
        elif is_map(given):
            level = open_image(*self._locate(given, "background"), [Role.BACKGROUND])
            level = _named(level, "background")
            if level.values.shape == flux.shape and _are_equal(level.values, self.image.values):
                raise ValueError(f"The background is {level.label}, which is the image itself.")
        else:
            flux = flux - self.in_flux(self._level(given, "background"), "background")
            self.notes.append(f"A background of {given} is subtracted.")
            return flux, word or _level_at_zero(*sample(flux))
        flux = flux - self.in_flux(level, "background")
        self.notes.append(f"The background from {level.label} is subtracted.")
        return flux, word or "clipped"

    def gain(self, given: "GainLike | None") -> tuple[Pixels, bool]:
        """The gain, NaN where it is low, and whether the image was corrected for it."""
        given, state = _with_word(given, STATES, "primary_beam")
        found = self.image.gain
        if given is not None or found is None:
            found = open_image(*self._locate(given, "primary_beam"), [Role.GAIN])
            found = _named(found, "primary_beam")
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
        values, unit = filled(self.grid.shape, number), unit_of(value)
        unit = self.unit if number == 0 and not has_unit(unit) else unit
        return replace(self.image, values=values, unit=unit, label=f"{keyword}=", file_name="")

    def _grid_of(self, layer: Image) -> Grid:
        own = Grid(layer.values.shape, layer.wcs)
        return (
            self.grid if layer.wcs is self.image.wcs or self.grid.matches(own) else grid_of(layer)
        )

    def _on_grid(self, values: Pixels, own: Grid, keyword: str) -> Pixels:
        if values.shape != own.shape:
            own = Grid(values.shape)
        if own is not self.grid and own.wcs is not None:
            self.notes.append(f"The {keyword} is on another grid, and is read through its WCS.")
        return settled(self.grid.resample(values, own, keyword))


def _named(layer: Image, keyword: str) -> Image:
    return replace(layer, label=f"the array in {keyword}=") if layer.label == UNNAMED else layer


def _are_equal(first: Pixels, second: Pixels) -> bool:
    return not is_anywhere((first != second) & (np.isfinite(first) | np.isfinite(second)))


def _thinned(values: Array) -> Array:
    values = values[np.isfinite(values)]
    return values[:: 1 + values.size // _SAMPLE]


def _scatter(values: Array) -> float:
    """The rms of a Gaussian with the same lower half, which sources hardly reach."""
    low, middle = np.quantile(values, [0.1587, 0.5])
    return float(middle - low)


def _level_at_zero(flux: Array) -> str | None:
    """Which of its levels a map has at zero, to a twentieth of its scatter."""
    if not (values := _thinned(flux)).size:
        return None
    levels = {"mean": abs(np.nanmean(flux)), "clipped": abs(np.median(values))}
    word = min(levels, key=levels.__getitem__)
    return word if levels[word] <= _scatter(values) / 20 else None


def _check_scatter(flux: Array, error: Array, noise: Image) -> None:
    """A variance taken for an rms, or a noise in another unit, is far from the map's scatter."""
    scores = _thinned(flux / error)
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
