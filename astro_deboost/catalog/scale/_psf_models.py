"""PSF models and their fit, rebuilt from what photutils 3 records, or made from the beam."""

import re
from inspect import signature

import numpy as np
from astropy.modeling import Model, models

from astro_deboost._support._arrays import Array
from astro_deboost.instrument._photometry import Photometry, psf_parameters

from ._probe import Probe

# What make_psf_model may have wrapped, with the names of its position.
_WRAPPED = (
    (models.Gaussian2D, "x_mean", "y_mean"),
    (models.Moffat2D, "x_0", "y_0"),
    (models.AiryDisk2D, "x_0", "y_0"),
)
_OVERSAMPLING = 3


def class_recorded(text: str) -> str | None:
    return match[1] if (match := re.match(r"<(\w+)\(", text)) else None


def recorded_model(text: str) -> "Model | None":
    """The model that has this ``repr``, if that says all of it, as it does not for an image."""
    from photutils import psf

    pairs = re.findall(r"(\w+)=(-?[\d.]+(?:e[-+]?\d+)?)(?: deg)?(?=,|\)>)", text)
    values, name = {key: float(value) for key, value in pairs}, class_recorded(text) or ""
    if name != "CompoundModel":
        cls = getattr(psf, name, None)
        is_whole = cls and set(values) == set(getattr(cls, "param_names", ())) and len(values) > 3
        return cls(**values) if cls and is_whole else None
    parts: dict[str, dict[str, float]] = {}
    for key, value in values.items():
        parameter, _, part = key.rpartition("_")
        parts.setdefault(part, {})[parameter] = value
    factors = [part["amplitude"] for part in parts.values() if set(part) == {"amplitude"}]
    shapes = [part for part in parts.values() if not set(part) <= {"amplitude", "offset"}]
    for cls, x_name, y_name in _WRAPPED:
        if len(shapes) == 1 and set(shapes[0]) == set(cls.param_names) and factors:
            # The first factor is the flux, and any other is the normalisation.
            shape = cls(**shapes[0] | {"amplitude": shapes[0]["amplitude"] * np.prod(factors[1:])})
            return psf.make_psf_model(shape, x_name=x_name, y_name=y_name, normalize=False)
    return None


def beam_as_model(probe: Probe, box: tuple[int, int], peak: float) -> Model:
    from photutils.psf import ImagePSF

    half = (max(box) // 2 + 3) * _OVERSAMPLING
    axis = np.arange(-half, half + 1) / _OVERSAMPLING
    return ImagePSF(peak * probe.response(axis, axis[:, None]), oversampling=_OVERSAMPLING)


def fit_of(model: Model, box: tuple[int, int], free: list[str], background: str) -> Photometry:
    """``background`` is the ``repr`` of a ``LocalBackground``, if there was one."""
    from photutils.background import LocalBackground
    from photutils.psf import PSFPhotometry

    model = model.copy()
    for name in set(free) & set(model.param_names):
        getattr(model, name).fixed = False
    radii = re.findall(r"(?:inner|outer)_radius=([\d.]+)", background)
    # Photutils 2 spells this argument otherwise.
    key = next(key for key in signature(PSFPhotometry).parameters if key.endswith("bkg_estimator"))
    options = {key: LocalBackground(*map(float, radii))} if len(radii) == 2 else {}
    return Photometry(PSFPhotometry(model, box, aperture_radius=max(box) / 2, **options))


class Centred:
    """A model of unit flux as a function of the offsets from its position."""

    def __init__(self, model: Model) -> None:
        self._model = model.copy()
        for name, value in zip(psf_parameters(model), (0, 0, 1), strict=True):
            getattr(self._model, name).value = value

    def __call__(self, x: Array, y: Array) -> Array:
        return np.nan_to_num(np.asarray(self._model(*np.broadcast_arrays(x, y)), float))

    def fwhm(self, roughly: float) -> float:
        """The diameter of a circle with the area that is above half of the peak."""
        axis = np.linspace(-2, 2, 161) * roughly
        image = self(axis, axis[:, None])
        return float(2 * np.sqrt(np.sum(image > image.max() / 2) / np.pi) * (axis[1] - axis[0]))
