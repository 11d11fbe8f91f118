"""A one-band likelihood made by running a finder on mock maps, and its file."""

import json
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from astro_deboost._support._files import atomic_write
from astro_deboost._support._flags import DeboostWarning
from astro_deboost.inference.confusion._noise import Confusion
from astro_deboost.inference.confusion._response import Response
from astro_deboost.inference.likelihoods._simulated import SHAPE, CorrectedLikelihood, Correction
from astro_deboost.instrument._band import Band
from astro_deboost.instrument._peaks import association_radius as default_radius
from astro_deboost.instrument._peaks import conditions_for
from astro_deboost.instrument.beams._beam import Beam
from astro_deboost.io.text._decode import read_text

from ._detect import Detector, Finder, with_mock_pixels
from ._simulate import simulate
from ._telescope import mock_pixel
from ._training import train

_FORMAT, _VERSION = "astro_deboost.SimulatedLikelihood", 1
_DEFAULT_BEAMS = 5e6  # the area simulated, in squares of the FWHM


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedLikelihood:
    """What a finder does to sources of known flux, for `Debooster`'s ``likelihood``.

    Make one with `from_finder` or `read`. It is the peak likelihood times a smooth factor fitted
    to the mock detections. The peak likelihood is recomputed for whichever counts it is used
    with, so other counts need no new simulation unless they change the confusion a great deal.
    """

    _correction: Correction
    _fwhm: float  # of the measurements' response, in arcsec, as are the next two
    _radius: float
    _pixel: float | None
    _confusion: float  # its rms in mJy, at the lowest noise

    @classmethod
    def from_finder(
        cls,
        band: Band,
        counts: Any,
        finder: Finder | None = None,
        *,
        noise: u.Quantity | None = None,
        threshold: float = 3.0,
        area: u.Quantity | None = None,
        white_noise: bool = False,
        association_radius: u.Quantity | None = None,
        mean_subtracted: bool = True,
        rng: Any = None,
        client: Any = None,
        progress: bool = True,
    ) -> "SimulatedLikelihood":
        """Run a finder on mock maps, a third of them with bright sources injected.

        Parameters
        ----------
        band : `Band`
            With a real beam and, if the finder works in pixels, the map's ``pixel_scale``.
        counts : counts model
        finder : callable, optional
            From a map in mJy to a table that `Debooster` can read: any photutils finder or
            photometry object. If it has an ``error`` argument, that gets a map of the rms. The
            default is `~photutils.detection.find_peaks`.
        noise : `~astropy.units.Quantity`, optional
            The maps' rms, of the band's ``noise_kind``: one value, or any values whose range is
            to be covered. The default is the band's.
        threshold : float
            The lowest S/N that is wanted.
        area : `~astropy.units.Quantity` ['solid angle'], optional
            To simulate. The default is five million times the FWHM squared.
        white_noise, mean_subtracted, rng
            As in `simulate`.
        association_radius
            As in `Debooster`.
        client, progress
            As in `MockSurvey.map`.

        Returns
        -------
        `SimulatedLikelihood`
        """
        if band.beam._is_pixel:
            raise ValueError("A pixel has no finder to simulate. Use likelihood='exact'.")
        low, high = _noise_range(band if noise is None else band._replace(noise=noise))
        band = with_mock_pixels(band, mock_pixel([band], None))
        survey = simulate(
            band._replace(noise=low * u.mJy),
            counts,
            area=_DEFAULT_BEAMS * band.beam.fwhm**2 if area is None else area,
            rng=rng,
            white_noise=white_noise,
            mean_subtracted=mean_subtracted,
        )
        levels = np.geomspace(low, high, 1 + int(np.ceil(np.log(high / low) / 0.4)))
        if band.noise_kind == "total":
            levels = survey._confusion[0].instrumental_noise(levels)
        detector = Detector([band], finder, threshold, association_radius)
        correction, beam = train(survey, detector, levels, client, progress)
        return cls(
            correction,
            float(beam.fwhm.to_value(u.arcsec)),
            default_radius(beam, association_radius),
            beam._map_pixel,
            _confusion_rms(
                Confusion(survey._confusion[0].counts, Response(*beam._samples())), correction
            ),
        )

    @property
    def noise_range(self) -> u.Quantity:
        """The least and greatest instrumental noise of the mock detections."""
        return self._correction.noise_range * u.mJy

    def __repr__(self) -> str:
        (low, high), snr = self._correction.noise_range, self._correction.snr_range[0]
        return (
            f"<SimulatedLikelihood FWHM {self._fwhm:.3g} arcsec, "
            f"noise {low:.3g} to {high:.3g} mJy, S/N above {snr:.2g}>"
        )

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save as JSON."""
        correction = self._correction
        content = {
            "format": _FORMAT,
            "version": _VERSION,
            "fwhm_arcsec": self._fwhm,
            "association_radius_arcsec": self._radius,
            "pixel_arcsec": self._pixel,
            "confusion_mjy": self._confusion,
            "noise_range_mjy": correction.noise_range,
            "snr_range": correction.snr_range,
            "gain": correction.gain,
            "noise_factor": correction.noise_factor,
            "coefficients": correction.coefficients.tolist(),
        }
        with atomic_write(path, overwrite=overwrite) as draft:
            draft.write_text(json.dumps(content) + "\n", encoding="utf-8")

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "SimulatedLikelihood":
        """Load what `write` saved."""
        damaged = f"{Path(path)} is not a whole SimulatedLikelihood file. Make it again with write"
        try:
            content = json.loads(read_text(path))
            kind, version = content["format"], content["version"]
        except (json.JSONDecodeError, KeyError, TypeError) as error:
            raise ValueError(f"{damaged} ({error}).") from None
        if kind == _FORMAT and version != _VERSION:
            raise ValueError(
                f"{path} has format version {version}. Upgrade astro_deboost to read it."
            )
        try:
            if kind != _FORMAT:
                raise ValueError(f"its format is {kind!r}")
            return cls._from_content(content)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{damaged} ({error}).") from None

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> "SimulatedLikelihood":
        def positive(value: Any) -> float:
            if not 0 < float(value) < np.inf:
                raise ValueError(f"{value} is not positive and finite")
            return float(value)

        coefficients = np.asarray_chkfinite(content["coefficients"], float).reshape(SHAPE)
        (low, high), (lowest, highest) = content["noise_range_mjy"], content["snr_range"]
        correction = Correction(
            positive(content["gain"]),
            positive(content["noise_factor"]),
            coefficients,
            (positive(low), positive(high)),
            (float(lowest), positive(highest)),
        )
        return cls(
            correction,
            positive(content["fwhm_arcsec"]),
            positive(content["association_radius_arcsec"]),
            None if content["pixel_arcsec"] is None else positive(content["pixel_arcsec"]),
            float(content["confusion_mjy"]),
        )

    def _for_counts(
        self, confusion: Confusion, beam: Beam, radius: float, mean_subtracted: bool
    ) -> CorrectedLikelihood:
        fwhm = beam.fwhm.to_value(u.arcsec)
        for what, given, made in (
            ("a response of FWHM", fwhm, self._fwhm),
            ("an association radius of", radius, self._radius),
            ("pixels of", beam._map_pixel, self._pixel),
        ):
            if given and made and abs(given / made - 1) > 0.02:
                raise ValueError(
                    f"The likelihood was simulated for {what} {made:.3g} arcsec, not {given:.3g} "
                    "arcsec. Simulate it again for this survey."
                )
        noise = self._correction.noise_range[0]
        rms = _confusion_rms(confusion, self._correction)
        if abs(np.log(np.hypot(noise, rms) / np.hypot(noise, self._confusion))) > np.log(1.25):
            warnings.warn(
                f"These counts give a confusion noise of {rms:.3g} mJy, but the likelihood was "
                f"simulated with {self._confusion:.3g} mJy. Simulate it again, or validate it.",
                DeboostWarning,
                stacklevel=2,
            )
        beam = beam.sampled(self._pixel * u.arcsec) if self._pixel else beam._without_sampling()
        base = conditions_for(confusion, beam, self._radius, mean_subtracted)
        return CorrectedLikelihood(base, self._correction)


def _confusion_rms(confusion: Confusion, correction: Correction) -> float:
    total = confusion.total_noise(np.array(correction.noise_range[0]))
    return float(np.sqrt(confusion.clipped_variance(total)))


def _noise_range(band: Band) -> tuple[float, float]:
    for noise in (band._noise_level, band._noise_rows, band._noise_map):
        values = np.array([] if noise is None else noise, float).ravel()
        values = values[(values > 0) & np.isfinite(values)]
        if values.size:
            # A map's rim has a few very noisy pixels, which are not worth simulating.
            low, high = np.percentile(values, [0, 99 if noise is band._noise_map else 100])
            return float(low), float(high)
    raise ValueError("Give the noise to simulate, such as noise=[1, 2] * u.mJy.")
