"""The keyword arguments of a Debooster, checked."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling import Model
from numpy.typing import ArrayLike

from astro_deboost._support._arrays import Array
from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._options import option, options_of
from astro_deboost._support._threads import checked_workers
from astro_deboost._support._units import to_arcsec
from astro_deboost.inference.likelihoods import LIKELIHOODS
from astro_deboost.inference.sky._structure import Structure
from astro_deboost.instrument._band import check_detection_band
from astro_deboost.instrument._covariances import checked_correlation, checked_covariance
from astro_deboost.instrument._resolved import ResolvedBand
from astro_deboost.instrument.beams._resolved import ResolvedBeam
from astro_deboost.models._structure import LogNormalSizes, resolve_structure
from astro_deboost.simulation._likelihood import resolve_likelihood
from astro_deboost.simulation._trained import Trained

LIKELIHOOD_NAMES = ("auto", *LIKELIHOODS)
_LARGE_CALIBRATION = 0.21


@dataclass(frozen=True, eq=False)
class Options:
    likelihood: str | Trained = option(
        "likelihood",
        "NAME_OR_FILE",
        f"auto (default), {', '.join(LIKELIHOODS)}, or a saved SimulatedLikelihood",
    )
    detection_band: str = option("text")
    noise_correlation: Array | None = option("matrix")
    calibration: Array | None = option("matrix")
    alpha_threshold: float = option("number")
    percentiles: tuple[float, ...] = option("numbers")
    association_radius: u.Quantity | None = option("angle")
    mean_subtracted: bool = option("boolean")
    clustering: "Model | None" = option(
        "clustering",
        "TABLE_OR_FILE",
        "w(theta), as in '{amplitude=0.03, theta0=\"1arcmin\", slope=0.8}', or an ASDF file",
    )
    sizes: "LogNormalSizes | None" = option(
        "sizes",
        "TABLE_OR_FILE",
        "the sources' FWHM, as in '{median=\"1arcsec\", scatter=0.5}', or an ASDF file",
    )
    prior_uncertainty: bool = option(
        "boolean", help="average over the covariance of the counts, as stored in their file"
    )
    workers: int | None = option("count")

    @classmethod
    def checked(cls, bands: Sequence[ResolvedBand], given: Mapping[str, Any]) -> "Options":
        check_detection_band(given["detection_band"], [band.name for band in bands])
        if not np.isfinite(given["alpha_threshold"]):
            raise ValueError(f"alpha_threshold must be finite, not {given['alpha_threshold']}.")
        for name in ("mean_subtracted", "prior_uncertainty"):
            if not isinstance(given[name], bool | np.bool_):
                raise TypeError(f"{name} must be True or False.")
        if (radius := given["association_radius"]) is not None:
            radius = to_arcsec(radius, "association_radius") * u.arcsec
        return cls(
            _checked_likelihood(resolve_likelihood(given["likelihood"]), bands),
            given["detection_band"],
            checked_correlation(given["noise_correlation"], len(bands)),
            _checked_calibration(given["calibration"], len(bands)),
            float(given["alpha_threshold"]),
            _checked_percentiles(given["percentiles"]),
            radius,
            bool(given["mean_subtracted"]),
            copy.deepcopy(given["clustering"]),
            copy.deepcopy(given["sizes"]),
            bool(given["prior_uncertainty"]),
            checked_workers(given["workers"]),
        )

    def keywords(self, **changes: object) -> dict[str, Any]:
        return {name: getattr(self, name) for name in options_of(Options)} | changes

    @cached_property
    def structure(self) -> Structure:
        return resolve_structure(self.clustering, self.sizes)

    def likelihood_name(self, beam: ResolvedBeam, bands: int) -> str:
        if isinstance(self.likelihood, Trained):
            return "simulated"
        if self.likelihood != "auto":
            return self.likelihood
        return "peak" if not beam.is_pixel else "exact" if bands == 1 else "gaussian"

    @property
    def given_radius(self) -> float | None:
        """The association radius in arcsec, unless it is left to the beam."""
        if self.association_radius is not None:
            return float(self.association_radius.value)
        return self.likelihood.radius if isinstance(self.likelihood, Trained) else None

    def can_detect(self, band: ResolvedBand) -> bool:
        return self.detection_band in ("best", band.name)

    def radius(self, band: ResolvedBand) -> float:
        """The association radius in arcsec. One given for a fixed detection band is its alone."""
        return band.beam.association_radius(self.given_radius if self.can_detect(band) else None)


def _checked_likelihood(likelihood: str | Trained, bands: Sequence[ResolvedBand]) -> str | Trained:
    name = "simulated" if isinstance(likelihood, Trained) else likelihood
    if not isinstance(name, str) or name not in LIKELIHOOD_NAMES:
        raise ValueError(
            f"likelihood must be one of {LIKELIHOOD_NAMES} or a SimulatedLikelihood, not {name!r}."
        )
    if name == "simulated" and len(bands) > 1:
        raise ValueError("A simulated likelihood is for one band. With several, use 'peak'.")
    if name != "auto" and LIKELIHOODS[name].reads_peaks and any(b.beam.is_pixel for b in bands):
        raise ValueError(
            f"A pixel has no peak to find, so {name!r} needs a real beam. Use 'exact'."
        )
    return likelihood


def _checked_calibration(given: ArrayLike | None, bands: int) -> Array | None:
    matrix = checked_covariance(given, bands, "calibration")
    if matrix is not None and (most := np.diag(matrix).max()) > _LARGE_CALIBRATION**2:
        warn_the_caller(
            f"calibration is a covariance, so {most:g} is an error of {np.sqrt(most):.0%}. That "
            f"makes even a bright source doubtful. For {most:.0%}, give {most**2:g}."
        )
    return matrix


def _checked_percentiles(percentiles: ArrayLike) -> tuple[float, ...]:
    values = np.array(percentiles, float, ndmin=1)
    if values.ndim > 1 or not ((values >= 0.01) & (values <= 99.99)).all():
        raise ValueError(f"percentiles must lie between 0.01 and 99.99, not {percentiles!s}.")
    if values.size > 1 and values.max() < 1:
        raise ValueError(f"percentiles are out of 100, such as (16, 84), not {percentiles!s}.")
    return tuple(sorted(set(values.tolist())))
