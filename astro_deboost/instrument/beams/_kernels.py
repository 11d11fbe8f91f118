"""Images of a beam from arrays, astropy kernels and PSF models."""

import numpy as np
from astropy.modeling import Model
from numpy.typing import ArrayLike

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import KernelLike


def kernel_image(kernel: KernelLike) -> tuple[Array, float]:
    """Return a copy of the kernel as an image, and the image's step in the kernel's pixels."""
    if not isinstance(kernel, Model):
        return _checked(getattr(kernel, "array", kernel)), 1.0
    if (kernel.n_inputs, kernel.n_outputs) != (2, 1):
        raise TypeError(f"A PSF model takes x and y, but {type(kernel).__name__} does not.")
    if hasattr(kernel, "oversampling"):
        return _oversampled_image(kernel)
    return _analytic_image(kernel)


def _checked(values: ArrayLike) -> Array:
    try:
        image = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            "A kernel is a 2-D array, an astropy kernel or a photutils PSF model, "
            f"not {type(values).__name__}."
        ) from None
    if image.ndim != 2 or image.size == 0:
        raise ValueError(
            f"A kernel must be a 2-D image, but its shape is {image.shape}. "
            "For a radial profile, use Beam.from_profile."
        )
    n_bad = np.count_nonzero(~np.isfinite(image) | np.asarray(getattr(values, "mask", False), bool))
    if n_bad:
        raise ValueError(
            f"The kernel has {n_bad} masked, NaN or infinite values. "
            "If they lie outside the beam, set them to zero and pass the array."
        )
    return image


def _about_centre(model: Model, x: Array, y: Array) -> Array:
    """Evaluate the model at offsets from wherever it is placed, which leaves it unchanged."""
    position = []
    for axis, offset in zip("xy", np.broadcast_arrays(x, y), strict=True):
        names = (getattr(model, f"{axis}_name", None), f"{axis}_0", f"{axis}_mean")
        name = next((name for name in names if name in model.param_names), None)
        parameter = getattr(model, name) if name else None
        if parameter is not None and parameter.unit is not None:
            raise ValueError("Give the PSF model's position and widths in pixels, without units.")
        position.append(offset + (0.0 if parameter is None else parameter.value))
    return np.asarray(model(*position), dtype=float)


def _oversampled_image(model: Model) -> tuple[Array, float]:
    along_y, along_x = np.broadcast_to(model.oversampling, 2)
    if model.data.ndim == 2 and along_x == along_y:
        return _checked(model.data), 1 / float(along_x)
    step = 1 / float(max(along_x, along_y))
    half_y, half_x = (np.array(model.data.shape[-2:]) - 1) / 2 / [along_y, along_x] / step
    x, y = (np.arange(-np.floor(half), np.floor(half) + 1) * step for half in (half_x, half_y))
    # Beyond its data the model returns its fill value, which may be NaN.
    return _checked(np.nan_to_num(_about_centre(model, x, y[:, None]))), step


def _analytic_image(model: Model) -> tuple[Array, float]:
    radius = np.append(0, np.geomspace(1e-2, 1e4, 300))
    angle = np.linspace(0, np.pi, 24, endpoint=False)[:, None]
    rays = _about_centre(model, radius * np.cos(angle), radius * np.sin(angle))
    below_half = rays < rays[0, 0] / 2
    if not (rays[0, 0] > 0 and below_half.any(axis=1).all()):
        raise ValueError("The PSF model must be positive at its centre and fall away from it.")
    width = 2 * radius[below_half.argmax(axis=1).min()]

    # Widen the image until the model's wings add nothing more.
    previous = np.inf
    for half_size in (32, 64, 128, 256, 512):
        axis = np.arange(-half_size, half_size + 1) * (width / 5)
        image = _checked(_about_centre(model, axis, axis[:, None]))
        if abs(image.sum() - previous) < 1e-4 * np.abs(image).sum():
            break
        previous = image.sum()
    return image, float(width / 5)
