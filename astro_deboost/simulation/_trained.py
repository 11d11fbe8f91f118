"""What mock maps have taught about a finder, and its stored form."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np

from astro_deboost._support._flags import warn_the_caller
from astro_deboost._support._types import FinderLike, Metadata, PathLike, Seed
from astro_deboost.inference.confusion._noise import Confusion
from astro_deboost.inference.likelihoods._protocol import Conditions
from astro_deboost.inference.likelihoods._simulated import SHAPE, CorrectedLikelihood, Correction
from astro_deboost.inference.sky._structure import Structure
from astro_deboost.instrument._photometry import Photometry
from astro_deboost.instrument._resolved import Noise, ResolvedBand
from astro_deboost.io.text._decode import read_text
from astro_deboost.models._population import PriorLike
from astro_deboost.models._resolve import build_sky

from ._detect import Detector
from ._rerun import Rerun
from ._training import train
from .tiles._mock import Mock
from .tiles._telescope import mock_pixel, with_mock_pixels

if TYPE_CHECKING:
    from distributed import Client

_FORMAT, _VERSION = "astro_deboost.SimulatedLikelihood", 1
_DEFAULT_BEAMS = 5e6  # the area simulated, in squares of the FWHM
_SLOW_BEAMS = 6e5  # the same, where sources are fitted one at a time


@dataclass(frozen=True, eq=False)
class Trained:
    """What a `SimulatedLikelihood` stands for."""

    correction: Correction
    fwhm: float  # of the measurements' response, in arcsec, as are the next two
    radius: float
    pixel: float | None
    confusion: float  # its rms in mJy, at the lowest noise

    @classmethod
    def on_mock_maps(
        cls,
        band: ResolvedBand,
        counts: PriorLike,
        finder: FinderLike | None,
        *,
        noise: Noise | str | None,
        radius: float | None,
        mean_subtracted: bool,
        structure: Structure,
        rng: Seed,
        threshold: float = 3.0,
        area: float | None = None,
        beams: float | None = None,
        white_noise: bool = False,
        client: "Client | None" = None,
        progress: bool = True,
    ) -> "Trained":
        """Without a ``finder`` the band's photometry is run. ``beams`` sets the default area."""
        if band.beam.is_pixel:
            raise ValueError("A pixel has no finder to simulate. Use likelihood='exact'.")
        if not isinstance(noise, Noise) or not noise.usable().size:
            raise ValueError("Give the noise to simulate, such as noise=[1, 2] * u.mJy.")
        band = replace(band, mean_subtracted=mean_subtracted, has_sizes=structure.sizes is not None)
        (table,) = build_sky(counts, [band.name], [band.frequency], structure=structure).counts
        rerun = (
            Rerun.of_band(band, table, noise, white_noise)
            if finder is None
            else Rerun(Photometry.of(finder))
        )
        band = replace(with_mock_pixels(band, mock_pixel([band], None)), noise=noise)
        band = band if rerun is None else rerun.mock_band(band)
        low, high = _noise_range(band)
        beams = _SLOW_BEAMS if rerun and rerun.is_slow else beams or _DEFAULT_BEAMS
        mock = Mock(
            [band.with_noise(low * u.mJy)],
            counts,
            area=area or beams * band.beam.fwhm**2,
            rng=rng,
            white_noise=white_noise,
            mean_subtracted=mean_subtracted,
            structure=structure,
        )
        levels = np.geomspace(low, high, 1 + int(np.ceil(np.log(high / low) / 0.4)))
        if band.noise_is_total:
            levels = mock.restorers[0].noise_levels(levels)[0]
        detector = Detector(mock, mock.bands, [rerun], threshold, radius, restores=True)
        correction, beam = train(detector, levels, client, progress)
        rms = _confusion_rms(beam.confusion(mock.confusion[0].counts), correction)
        return cls(correction, beam.fwhm, beam.association_radius(radius), beam.map_pixel, rms)

    def content(self) -> Metadata:
        correction = self.correction
        return {
            "format": _FORMAT,
            "version": _VERSION,
            "fwhm_arcsec": self.fwhm,
            "association_radius_arcsec": self.radius,
            "pixel_arcsec": self.pixel,
            "confusion_mjy": self.confusion,
            "noise_range_mjy": correction.noise_range,
            "snr_range": correction.snr_range,
            "gain": correction.gain,
            "noise_factor": correction.noise_factor,
            "coefficients": correction.coefficients.tolist(),
        }

    @classmethod
    def read(cls, path: PathLike) -> "Trained":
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
    def _from_content(cls, content: Metadata) -> "Trained":
        def positive(value: float) -> float:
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

    def likelihood(self, conditions: Conditions) -> CorrectedLikelihood:
        for what, given, made in (
            ("a response of FWHM", conditions.beam.fwhm, self.fwhm),
            ("an association radius of", conditions.radius, self.radius),
            ("pixels of", conditions.pixel, self.pixel),
        ):
            if given and made and abs(given / made - 1) > 0.02:
                raise ValueError(
                    f"The likelihood was simulated for {what} {made:.3g} arcsec, not {given:.3g} "
                    "arcsec. Simulate it again for this survey."
                )
        noise = self.correction.noise_range[0]
        rms = _confusion_rms(conditions.confusion, self.correction)
        if abs(np.log(np.hypot(noise, rms) / np.hypot(noise, self.confusion))) > np.log(1.25):
            warn_the_caller(
                f"These counts give a confusion noise of {rms:.3g} mJy, but the likelihood was "
                f"simulated with {self.confusion:.3g} mJy. Simulate it again, or validate it."
            )
        conditions = replace(conditions, radius=self.radius, pixel=self.pixel)
        return CorrectedLikelihood(conditions, self.correction)


def _confusion_rms(confusion: Confusion, correction: Correction) -> float:
    total = confusion.total_noise(np.array(correction.noise_range[0]))
    return float(np.sqrt(confusion.clipped_variance(total)))


def _noise_range(band: ResolvedBand) -> tuple[float, float]:
    assert isinstance(band.noise, Noise)
    # A map's rim has a few very noisy pixels, which are not worth simulating.
    low, high = np.percentile(band.noise.usable(), [0, 99 if band.noise.is_map else 100])
    return float(low), float(high)
