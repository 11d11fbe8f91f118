"""The scale of ``flux_fit``: the fit is rebuilt from the table, and run on the beam.

Photutils 3 records an analytic model in full. Any other is taken from the beam, and checked
against what the table's columns show.
"""

from dataclasses import dataclass

import numpy as np
from astropy.modeling import Model

from astro_deboost._support._arrays import positive_median
from astro_deboost.catalog._notes import Notes
from astro_deboost.catalog.columns._flux import FluxColumn
from astro_deboost.instrument._photometry import Photometry
from astro_deboost.instrument._resolved import ResolvedBand

from ._fit_evidence import FitEvidence
from ._probe import Probe, Scale
from ._psf_models import Centred, beam_as_model, class_recorded, fit_of, recorded_model

_WIDEST_MISMATCH = 2**0.25  # midway between a Gaussian and the same after a matched filter
_CLOSE = 0.03
_GAUSSIAN_AREA = np.pi / (4 * np.log(2))  # over the FWHM squared
_DAO_SHARE = (0.55, 0.85)  # of a source's sum, in the flux of a DAOStarFinder that fits the beam
_GIVE_IT = (
    "Give the PSFPhotometry object as photometry, or the fitted PSF model itself as the beam."
)
_RIGHT_BEAM = (
    "The beam must be that of the map given to PSFPhotometry. For an unfiltered map give the "
    "unfiltered beam, not beam.matched(): the fit's own filtering is allowed for."
)


def psf_scale(column: FluxColumn, band: ResolvedBand, notes: Notes) -> Scale:
    probe, origin = Probe.of(band, column.name), column.origin
    area, meta = probe.area(column.name), origin.index.meta
    evidence = FitEvidence(origin, column.name, probe.fwhm)
    fit = _Fit(column, probe, area, evidence, notes)
    text = str(meta.get("psf_model", ""))
    model, how = recorded_model(text), "the model that the table records"
    # Of the metadata of tables that were joined, only the last one's are left.
    if origin.has_twins and not (model is not None and fit.agrees(model)):
        model, text = None, ""
    kind = class_recorded(text)
    if model is None and band.psf is not None and kind in (None, type(band.psf).__name__):
        model, how = band.psf if fit.agrees(band.psf) is not False else None, "the beam's model"
        if model is not None and kind is None:
            fit.check_given_sum(model)
    is_inferred = model is None
    if model is None:
        model, how = fit.inferred(kind)
    elif not evidence.free:
        check_width(Centred(model).fwhm(probe.fwhm) / probe.fwhm, probe)

    background = str(meta.get("local_bkg_estimator", "")) if text else ""
    photometry = fit_of(model, evidence.box, evidence.free, background)
    scale = probe.value(photometry, "flux_fit")
    if not scale > 0:
        raise ValueError(f"The fit of {how} fails on an image of the beam. {_GIVE_IT}")
    fit.check_rows(model)
    if is_inferred:
        fit.check_inference(model, scale, kind)
    elif (
        band.flux_kind is None and (guesses := evidence.guesses()) and guesses[0] * scale > 4 * area
    ):
        notes.doubt(
            f"The first guesses are {guesses[0]:.3g} times {column.name!r}, which may have been "
            "turned into a flux already. Give flux_kind: 'peak' if it was, and 'psf' if not."
        )
    return Scale(scale, f"a fit of {how} to the beam, in a box of {evidence.box[0]} pixels")


def check_width(stretch: float, probe: Probe) -> None:
    """Refuse a beam that cannot be that of the fitted map."""
    if not 1 / _WIDEST_MISMATCH < stretch < _WIDEST_MISMATCH:
        raise ValueError(
            f"The fitted PSF is {stretch * probe.fwhm:.3g} pixels wide, but the beam is "
            f"{probe.fwhm:.3g}. {_RIGHT_BEAM} Check pixel_scale too. If both are right, give the "
            "PSFPhotometry object as photometry."
        )


@dataclass(frozen=True)
class _Fit:
    column: FluxColumn
    probe: Probe
    area: float
    evidence: FitEvidence
    notes: Notes

    def agrees(self, model: Model) -> bool | None:
        ratio = positive_median(self.evidence.error_ratios(Centred(model)))
        return None if ratio is None else abs(ratio - 1) < _CLOSE

    def inferred(self, kind: str | None) -> tuple[Model, str]:
        """The beam's image, with a sum or a peak of 1, or a Gaussian of the width that shows."""
        from photutils.psf import CircularGaussianPSF

        probe, evidence = self.probe, self.evidence
        fitted = positive_median(self.column.origin.values("fwhm_fit"))
        stretch = fitted / probe.fwhm if fitted else evidence.stretch(probe.response)
        if stretch is None and probe.beam.is_filtered:
            raise ValueError(
                "The beam is filtered, and the table does not show which PSF was fitted. "
                f"{_RIGHT_BEAM} On a filtered map, use find_peaks."
            )
        check_width(stretch or 1, probe)
        peaks_at_one = self._peaks_at_one(is_image=kind is not None)
        if peaks_at_one is None:
            raise ValueError(
                "The table does not show whether the fitted PSF model sums to 1 or peaks at 1, "
                f"which changes {self.column.name!r} by a factor of {self.area:.3g}. {_GIVE_IT}"
            )
        is_gaussian = abs(self.area / (_GAUSSIAN_AREA * probe.fwhm**2) - 1) < 0.05
        if kind is None and not peaks_at_one:
            if not is_gaussian:
                raise ValueError(
                    "The beam is not a Gaussian, and the table does not show whether its image or "
                    f"a Gaussian was fitted, which differ in {self.column.name!r}. {_GIVE_IT}"
                )
            if evidence.free or (stretch and abs(stretch - 1) > 0.005):
                return self._gaussian(CircularGaussianPSF(fwhm=(stretch or 1) * probe.fwhm))
        model = beam_as_model(probe, evidence.box, 1 if peaks_at_one else 1 / self.area)
        return model, f"the beam's image with a {'peak' if peaks_at_one else 'sum'} of 1"

    def _gaussian(self, round_model: Model) -> tuple[Model, str]:
        """A Gaussian with the table's errors. It may be round although the beam is not."""
        if not self.evidence.free:
            round_model.fwhm = round_model.fwhm * (self.evidence.stretch(Centred(round_model)) or 1)
        elif self.evidence.free != ["fwhm"]:  # A free ellipse takes the beam's own shape.
            return beam_as_model(self.probe, self.evidence.box, 1 / self.area), "a free Gaussian"
        return round_model, f"a Gaussian of FWHM {round_model.fwhm.value:.3g} pixels"

    def _guess_aperture(self) -> float | None:
        """What the aperture for the first guess holds of a source of unit flux."""
        from photutils.aperture import CircularAperture

        radius = self.column.origin.index.meta.get("aperture_radius")
        if not radius or self.column.origin.has_twins:
            return None
        return self.probe.value(
            Photometry((CircularAperture((0, 0), float(radius)),)), "aperture_sum"
        )

    def _peaks_at_one(self, is_image: bool) -> bool | None:
        """Whether the model peaks at 1 or sums to 1, or None if the table does not show which."""
        if (guesses := self.evidence.guesses()) is None:
            return None if is_image else False
        # A guess from photutils is a sum over an aperture, or over a finder's kernel.
        meta, ratio = self.column.origin.index.meta, guesses[0]
        least = 0.5 * (self._guess_aperture() or self.area)
        measured = meta.get("aperture_radius") or meta.get("finder")
        if max(least, 2) <= ratio <= 1.6 * self.area:
            return True if measured or "aperture_radius" not in meta else None
        if not is_image:
            return False if ratio < 2 else None
        return False if measured and least / self.area <= ratio <= 1.6 else None

    def check_given_sum(self, model: Model) -> None:
        peak = Centred(model)(np.zeros(1), np.zeros(1)).item()
        if self._peaks_at_one(is_image=False) and peak * self.area < 2:
            raise ValueError(
                "flux_fit is far below flux_init, as when the fitted model peaks at 1, but the "
                f"model given as the beam sums to 1. {_GIVE_IT}"
            )

    def check_rows(self, model: Model) -> None:
        """Doubt a table whose errors are not those of this model, as after stacking two fits."""
        differ = abs(self.evidence.error_ratios(Centred(model)) - 1) > _CLOSE
        if differ.sum() > 0.1 * len(differ) or self.evidence.has_two_scales():
            self.notes.doubt(
                f"Some rows of {self.column.name!r} seem to come from a fit of another model. Give "
                "each fit's own table, with its PSFPhotometry object as photometry."
            )

    def _has_other_residuals(self, model: Model, scale: float) -> bool:
        """Whether ``cfit``, the residual in the central pixel, is not what this model leaves."""
        dx, dy, cfit, error, snr = self.evidence.bright_sources()
        if not len(snr):
            return False
        # In units of the peak. A pixel's noise is sqrt(area / 2) times the fitted peak's.
        expected = abs(self.probe.response(-dx, -dy) - scale * Centred(model)(-dx, -dy))
        noise = np.sqrt(self.area / 2)
        # Photutils 2 divides the residual by the pixel's error, if it was given one.
        weights = [1, error * noise / scale] if self.column.origin.name("npixfit") else [1]
        excesses = [abs(cfit) * weight * scale - expected for weight in weights]
        return all(
            abs(np.median(excess)) > 0.01 + 3 * max(noise / np.median(snr), np.std(excess))
            for excess in excesses
        )

    def check_inference(self, model: Model, scale: float, kind: str | None) -> None:
        """Doubt a model whose first guesses or residuals would not be those of the table."""
        is_odd = self._has_other_residuals(model, scale)
        guesses, in_aperture = self.evidence.guesses(), self._guess_aperture()
        if guesses and in_aperture:
            guess, margin = guesses[0] * scale, _CLOSE + 3 * guesses[1]
            # The guess may be the user's own: the flux itself, the peak, or a finder's sum.
            is_known = any(abs(guess / each - 1) < margin for each in (in_aperture, scale, 1))
            from_finder = kind is None or self.column.origin.index.meta.get("finder")
            is_odd |= not (
                is_known or (from_finder and _DAO_SHARE[0] < guess / self.area < _DAO_SHARE[1])
            )
        if is_odd:
            self.notes.doubt(
                f"The table does not record the model behind {self.column.name!r}, and its "
                f"residuals or first guesses are not those of the one assumed. {_GIVE_IT}"
            )
