"""Which column of a finder's table is a flux, what kind it is, and which column is its error.

Photutils gives every column the map's unit, sums too, so only their names tell them apart.
"""

import enum
import re
from collections.abc import Sequence
from dataclasses import dataclass

from astro_deboost.io.text._names import find_column, fold


class Kind(enum.Enum):
    """How a column's values relate to a point source's flux."""

    FLUX = enum.auto()  # a flux already, as the value of the map at the source is
    SUM = enum.auto()  # a sum over the whole beam
    APERTURE = enum.auto()  # a sum over a part of it
    FIT = enum.auto()  # the flux parameter of a PSF model


@dataclass(frozen=True)
class FluxColumn:
    """A column of fluxes, and the table's own column of their errors if it has one."""

    name: str
    kind: Kind
    error: str | None
    aperture: str = ""  # its number, in a table with several


_PIXEL_VALUE = "peak_value from find_peaks, or flux_fit from PSFPhotometry"
_SUM_ERROR = re.compile(r"(aperture_sum)_err(_\d+)?|(kron_flux|segment_flux)_?err()")


class Columns:
    """The column names of one table."""

    def __init__(self, names: Sequence[str], meta_keys: Sequence[str]) -> None:
        self._all = list(names)
        self._names = {fold(name): name for name in names}
        has = self._names.keys()
        self._dao = bool({"roundness1", "roundness2", "daofind_mag"} & has)
        self._iraf = "sharpness" in has and not self._dao and bool({"fwhm", "roundness"} & has)
        self._star_finder = {"max_value", "flux"} <= has
        centred = bool({"x_center", "xcenter"} & has)
        self._apertures = "aperture_photometry_args" in meta_keys or (
            centred and bool({"area", "area_0"} & has)
        )
        self._apertures &= not any(name.startswith("aperture_sum") for name in has)

    def flux(self, wanted: str | None, band: str, noise: str | None) -> FluxColumn:
        """The column called `wanted`, or else the one that the table's maker means as a flux."""
        name = self._choose(band, noise) if wanted is None else find_column(self._all, wanted)
        key = fold(name)
        if reason := self._why_no_flux(key):
            raise ValueError(f"The column {name!r} is not a point source's flux: {reason}.")
        if key == "flux_fit":
            return FluxColumn(name, Kind.FIT, self._first("flux_err"))
        if key == "kron_flux":
            return FluxColumn(name, Kind.SUM, self._first("kron_flux_err", "kron_fluxerr"))
        if key == "flux" and self._star_finder:
            return FluxColumn(name, Kind.SUM, None)
        if match := self._aperture_sum(key):
            error = self._first(f"{match[1]}_err{match[2] or ''}")
            return FluxColumn(name, Kind.APERTURE, error, (match[2] or "").lstrip("_"))
        return FluxColumn(name, Kind.FLUX, self._error_of(key, band))

    def noise(self, wanted: str | None, flux: FluxColumn) -> str:
        """The column called `wanted`, or else the flux's own error."""
        if wanted is None and flux.error is None:
            raise ValueError(
                f"The table has no error column for {flux.name!r}. Give noise: a column's name, "
                "a value such as 1.2 * u.mJy, or a map of the rms."
            )
        name = flux.error if wanted is None else find_column(self._all, wanted)
        assert name is not None
        if name == flux.name:
            raise ValueError(f"The column {name!r} is given as both the flux and the noise.")
        owner = self._sum_with_error(fold(name))
        if owner and name != flux.error:
            raise ValueError(
                f"The column {name!r} is the error of the sum {owner!r}, and not that of "
                f"{flux.name!r}. Give the noise of {flux.name!r}, such as the map's rms."
            )
        return name

    def _first(self, *keys: str) -> str | None:
        return next((self._names[key] for key in keys if key in self._names), None)

    def _aperture_sum(self, key: str) -> re.Match[str] | None:
        stems = ["aperture_sum"]
        stems += ["flux"] if self._apertures else []
        stems += ["sum"] if "sum_aper_area" in self._names else []
        return re.fullmatch(rf"({'|'.join(stems)})(_\d+)?", key)

    def _sum_with_error(self, key: str) -> str | None:
        """The sum of which `key` is the error, if it is one."""
        if match := _SUM_ERROR.fullmatch(key):
            return "".join(filter(None, match.groups()))
        if key == "flux_err" and "flux_fit" in self._names and "flux" not in self._names:
            return "flux_fit"
        owner = key.replace("_err", "")
        return owner if owner != key and self._aperture_sum(owner) else None

    def _error_of(self, key: str, band: str) -> str | None:
        if key == "peak_flux" and "local_rms" in self._names:
            return self._names["local_rms"]  # Aegean's own error is -1 where its fit was fixed.
        keys = [f"{key}_err", f"{key}_error", f"e_{key}", f"err_{key}"]
        if key == "flux":
            keys += ["fluxerr", "noise", "err", "error", "rms"]
        elif key == f"flux_{fold(band)}":
            keys += [f"flux_err_{fold(band)}", f"noise_{fold(band)}"]
        return self._first(*keys)

    def _why_no_flux(self, key: str) -> str | None:
        if self._iraf and key in ("flux", "peak"):
            return (
                "IRAFStarFinder subtracts a local sky that holds part of the source. "
                f"Use {_PIXEL_VALUE}"
            )
        if self._dao and key == "flux":
            return "DAOStarFinder sums only the core of the source. Use flux='peak'"
        if key == "segment_flux":
            return "it sums only the pixels above the threshold. Use 'max_value' or 'kron_flux'"
        if key == "flux_init":
            return "it is the first guess of a PSF fit. Use flux='flux_fit'"
        if key in ("mag", "daofind_mag"):
            return "it is a magnitude. Use 'peak' from DAOStarFinder, or else 'max_value'"
        if self._sum_with_error(key) or key in ("local_bkg", "local_background", "min_value"):
            return "it is an error or a background. Leave flux out, and the right one is found"
        return None

    def _choose(self, band: str, noise: str | None) -> str:
        if not self._apertures and (name := self._first(f"flux_{fold(band)}")):
            return name
        if noise is not None and (name := self._first(self._sum_with_error(fold(noise)) or "")):
            return name
        keys = ["peak_value", "flux_fit", "max_value", "peak_flux"]
        keys += ["peak"] if self._dao or self._iraf else []
        keys += [key for key in self._names if self._aperture_sum(key)]
        found = [self._names[key] for key in keys if key in self._names]
        if len(found) > 1:
            choices = " or ".join(f"flux={name!r}" for name in found)
            raise ValueError(f"The table has several columns of fluxes. Choose {choices}.")
        if name := found[0] if found else self._first("kron_flux", "segment_flux", "flux"):
            return name
        raise ValueError(
            f"Cannot tell which column holds the fluxes. Give flux (--flux on the command line), "
            f"one of: {', '.join(self._all)}."
        )
