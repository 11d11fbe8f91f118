"""What ``flux_fit`` is for a source of unit flux, from what a PSFPhotometry table reveals.

That depends on the fitted model's normalisation and width, neither of which the table states
in full. Photutils 3 records the model's class and parameters. In any version, the errors of the
position and of the flux give its width, and the first guess of the flux hints at its scale.
"""

import re
from typing import Any

import numpy as np
from astropy.table import Table

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import Metadata
from astro_deboost.instrument._resolved import ResolvedBand
from astro_deboost.instrument.beams._resolved import ResolvedBeam
from astro_deboost.io.text._cells import float_values
from astro_deboost.io.text._names import fold

from ._sums import aperture_pixels, beam_pixels

_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
_GAUSSIAN_AREA = np.pi / (4 * np.log(2))  # over the FWHM squared
_WIDEST_MISMATCH = 2**0.25  # midway between a Gaussian and the same after a matched filter
_CLOSE = 0.05
_BRIGHTEST = 20  # how many sources serve as evidence
_GIVE_THE_MODEL = "Give the fitted PSF model itself as the beam, with pixel_scale."


def fit_pixels(table: Table, meta: Metadata, band: ResolvedBand) -> float:
    """The value of ``flux_fit`` for a source that peaks at 1 in the map."""
    area = beam_pixels(band, "flux_fit")
    fit = _Fit(table, meta, band)
    model = fit.model_class
    width = fit.model_fwhm()
    _check_width(width, band)
    peaks_at_one = None if _is_analytic(model) else fit.peaks_at_one(area)

    if band.psf is not None and model in (None, band.psf[0]):
        peak = band.psf[1]
        if model is None and peaks_at_one and peak * area < 2:
            raise ValueError(
                "flux_fit is far below flux_init, as when the fitted model peaks at 1, but the "
                f"model given as the beam sums to 1. {_GIVE_THE_MODEL}"
            )
        return 1 / peak
    if not _is_analytic(model):
        if peaks_at_one is None:
            raise ValueError(
                "The table does not show whether the fitted PSF model sums to 1 or peaks at 1, "
                f"which changes flux_fit by a factor of {area:.3g}. {_GIVE_THE_MODEL}"
            )
        if peaks_at_one:
            return 1.0
    if model is not None and "Gaussian" not in model:
        return area  # An image, or a model with wings: it stands for the beam.

    fwhm = _fwhm_pixels(band.beam, band)
    if model is None and abs(area / (_GAUSSIAN_AREA * fwhm**2) - 1) > _CLOSE:
        raise ValueError(
            "The beam is not a Gaussian, and the table does not show whether its image or a "
            f"Gaussian was fitted, which differ in flux_fit. {_GIVE_THE_MODEL}"
        )
    if width is None or (model is None and abs(width / fwhm - 1) < _CLOSE):
        return area
    return fit.gaussian_response(width)


def _is_analytic(model: str | None) -> bool:
    return model is not None and bool(re.search("Gaussian|Moffat|AiryDisk", model))


def _fwhm_pixels(beam: ResolvedBeam, band: ResolvedBand) -> float:
    assert band.pixel
    return beam.fwhm / band.pixel


def _check_width(width: float | None, band: ResolvedBand) -> None:
    """Refuse a beam that cannot be that of the fitted map."""
    beam = band.beam
    remedy = (
        "The beam must be that of the map given to PSFPhotometry. For an unfiltered map give the "
        "unfiltered beam, not beam.matched(): the fit's own filtering is allowed for."
    )
    if width is None and beam.is_filtered:
        raise ValueError(
            f"The beam is filtered, and the table does not show which PSF was fitted. {remedy} "
            "On a filtered map, use find_peaks."
        )
    fwhm = _fwhm_pixels(beam, band)
    if width is not None and not 1 / _WIDEST_MISMATCH < width / fwhm < _WIDEST_MISMATCH:
        raise ValueError(
            f"The fitted PSF is {width:.3g} pixels wide, but the beam is {fwhm:.3g}. {remedy} "
            "Check pixel_scale too."
        )


class _Fit:
    """The evidence in one table."""

    def __init__(self, table: Table, meta: Metadata, band: ResolvedBand) -> None:
        self._table, self._meta, self._band = table, meta, band
        self._pixel: Any = band.pixel
        self._names = {fold(name): name for name in table.colnames}
        self._model = str(meta.get("psf_model", ""))
        match = re.match(r"<(\w+)\(", self._model)
        self.model_class = match[1] if match else None

    def model_fwhm(self) -> float | None:
        """The FWHM in pixels of the fitted model, or of the Gaussian that has the same errors."""
        if "fwhm_fit" in self._names:
            return _median(self._column("fwhm_fit"))
        if "x_fwhm_fit" in self._names:
            return _median(np.sqrt(abs(self._column("x_fwhm_fit") * self._column("y_fwhm_fit"))))
        if "sigma_fit" in self._names:
            return _median(_FWHM_PER_SIGMA * self._column("sigma_fit"))
        if "Gaussian" in (self.model_class or ""):
            found = re.findall(r"\b(?:[xy]_)?(fwhm|sigma)=([\d.e+-]+)", self._model)
            widths = [float(v) * (_FWHM_PER_SIGMA if key == "sigma" else 1) for key, v in found]
            if widths:
                return float(np.exp(np.mean(np.log(widths))))
        return self._fwhm_from_errors()

    def peaks_at_one(self, area: float) -> bool | None:
        """Whether the model peaks at 1 or sums to 1, or None if the table does not show which."""
        guess = self._column("flux_init")
        known = guess[np.isfinite(guess)]
        is_image = self.model_class is not None
        if known.size == 0 or (known.size > 1 and np.ptp(known) == 0):
            return None if is_image else False  # The guesses were not measured.
        fitted = self._column("flux_fit")
        with np.errstate(all="ignore"):
            ratios = guess / fitted
        ratio = _median(ratios[np.argsort(-np.nan_to_num(fitted))[:_BRIGHTEST]])
        if ratio is None:
            return None if is_image else False

        # A guess from photutils is a sum over an aperture, or over a finder's kernel.
        radius = self._meta.get("aperture_radius")
        least = 0.5 * (aperture_pixels(self._band, float(radius)) if radius else area)
        measured = radius or self._meta.get("finder")
        if max(least, 2) <= ratio <= 1.6 * area:
            return True if measured or "aperture_radius" not in self._meta else None
        if not is_image:
            return False if ratio < 2 else None
        return False if measured and least / area <= ratio <= 1.6 else None

    def gaussian_response(self, fwhm: float) -> float:
        """The flux that a Gaussian of unit sum finds in the beam, by least squares."""
        x, y = self._box()
        beam = self._band.beam.evaluate(x * self._pixel, y * self._pixel)
        if "x_fwhm" in self._model or "x_fwhm_fit" in self._names:
            # An elliptical model is taken to have the beam's own shape and direction.
            step = self._band.beam.fwhm / fwhm
            model = self._band.beam.evaluate(x * step, y * step)
        else:
            model = np.exp(-4 * np.log(2) * (x**2 + y**2) / fwhm**2)
        return float(_GAUSSIAN_AREA * fwhm**2 * np.sum(model * beam) / np.sum(model**2))

    def _fwhm_from_errors(self) -> float | None:
        """The width of the Gaussian whose fit has the table's x_err * flux_fit / flux_err."""
        with np.errstate(all="ignore"):
            significance = self._column("flux_fit") / self._column("flux_err")
            lengths = np.sqrt(self._column("x_err") * self._column("y_err")) * significance
        usable = np.isfinite(lengths) & (lengths > 0)
        alone = usable & (self._column("group_size") == 1)
        rows = np.flatnonzero(alone if alone.any() else usable)
        rows = rows[np.argsort(-significance[rows])[:_BRIGHTEST]]
        # The box is centred on the pixel of the first guess, which the fit may have left.
        dx, dy = (
            np.nan_to_num(self._column(f"{axis}_fit") - np.ceil(self._column(f"{axis}_init") - 0.5))
            for axis in "xy"
        )
        x, y = self._box()
        trials = _fwhm_pixels(self._band.beam, self._band) * np.geomspace(0.5, 2, 29)
        widths = [
            np.interp(lengths[row], _error_lengths(trials, x - dx[row], y - dy[row]), trials)
            for row in rows
        ]
        return _median(np.array(widths))

    def _box(self) -> tuple[Array, Array]:
        """The x and y of each fitted pixel, from the middle one."""
        shape = self._meta.get("fit_shape", ())
        if np.size(shape) != 2:
            count = _median(np.fmax(self._column("npixfit"), self._column("n_pixels_fit")))
            side = np.sqrt(count) if count else 3 * _fwhm_pixels(self._band.beam, self._band)
            shape = [round(side)] * 2
        rows, columns = (np.arange(n) - (n - 1) / 2 for n in np.asarray(shape, dtype=int))
        x, y = np.meshgrid(columns, rows)
        return x.ravel(), y.ravel()

    def _column(self, key: str) -> Array:
        if key not in self._names:
            return np.full(len(self._table), np.nan)
        return float_values(self._table[self._names[key]], f"column {key!r}")


def _error_lengths(fwhm: Array, x: Array, y: Array) -> Array:
    """The position's error over the flux's relative error, from each width's Fisher matrix."""
    variance = (fwhm[:, None] / _FWHM_PER_SIGMA) ** 2
    model = np.exp(-(x**2 + y**2) / (2 * variance))
    slopes = np.stack([model, model * x / variance, model * y / variance], axis=1)
    covariance = np.linalg.pinv(slopes @ slopes.transpose(0, 2, 1))
    with np.errstate(all="ignore"):
        squares = np.sqrt(covariance[:, 1, 1] * covariance[:, 2, 2]) / covariance[:, 0, 0]
        return np.fmax.accumulate(np.sqrt(squares))


def _median(values: Array) -> float | None:
    """The median of the positive, finite values, if there are any."""
    good = values[np.isfinite(values) & (values > 0)]
    return float(np.median(good)) if good.size else None
