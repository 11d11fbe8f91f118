"""The response of a map to a point source."""

from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias, cast

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from astro_deboost._support._types import KernelLike, PathLike, UnitLike
from astro_deboost._support._units import to_arcsec, to_square_arcsec
from astro_deboost.instrument.beams import _filters
from astro_deboost.instrument.beams import _inputs as inputs
from astro_deboost.io.images._header import HeaderBeam

from ._files import read_beam_image, read_curve
from ._gridded import Gridded, Synthesised
from ._kernels import kernel_image
from ._radial import Radial, TabulatedSpectrum
from ._resolved import ResolvedBeam
from ._shapes import Gaussian, Pixel, Shape


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Beam:
    """The response to a point source, with peak 1, in the map where fluxes are measured.

    Make one with `pixel`, `gaussian`, `from_kernel`, `from_profile`, `from_transform` or `read`.
    If the map was filtered, follow with `matched` or `filtered`. A beam never changes.

    Each of the six takes ``resolution_element``, a solid angle that replaces the default
    `resolution_element` and is kept through any filter.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astro_deboost import Beam
    >>> Beam.gaussian(14.8 * u.arcsec).matched()
    <Beam: Gaussian, matched, FWHM 20.93 arcsec>
    """

    _resolved: ResolvedBeam

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError(
            "Make a Beam with Beam.gaussian, .pixel, .from_kernel, .from_profile, "
            ".from_transform or .read."
        )

    @classmethod
    def _new(cls, shape: Shape, form: str, resolution_element: u.Quantity | None) -> "Beam":
        area = resolution_element
        area = None if area is None else to_square_arcsec(area, "resolution_element")
        return public_beam(ResolvedBeam(shape, (form,), area), cls)

    @classmethod
    def pixel(cls, area: u.Quantity, *, resolution_element: u.Quantity | None = None) -> "Beam":
        """Make a top hat: each source falls wholly in one pixel, of solid angle ``area``."""
        return cls._new(Pixel(to_square_arcsec(area)), "pixel", resolution_element)

    @classmethod
    def gaussian(
        cls,
        fwhm: u.Quantity,
        minor: u.Quantity | None = None,
        position_angle: u.Quantity = 0 * u.deg,
        *,
        resolution_element: u.Quantity | None = None,
    ) -> "Beam":
        """Make a round or elliptical Gaussian.

        Parameters
        ----------
        fwhm : `~astropy.units.Quantity` ['angle']
            Full width at half maximum; of the major axis, for an ellipse.
        minor : `~astropy.units.Quantity` ['angle'], optional
            FWHM of the minor axis.
        position_angle : `~astropy.units.Quantity` ['angle'], optional
            Direction of the major axis, anticlockwise from the image's +y axis: east of north
            in a map with north up and east to the left.
        resolution_element : `~astropy.units.Quantity` ['solid angle'], optional
            By default the FWHM squared.
        """
        major = to_arcsec(fwhm, "fwhm")
        width = major if minor is None else to_arcsec(minor, "minor")
        if np.isclose(width, major, rtol=1e-12, atol=0):
            width = major
        if width > major:
            raise ValueError(f"minor ({minor}) exceeds fwhm ({fwhm}): give the major axis first.")
        angle = inputs.in_unit(position_angle, u.rad, "position_angle")
        if angle.ndim != 0 or not np.isfinite(angle):
            raise ValueError(f"position_angle must be one finite angle, not {position_angle}.")
        form = "Gaussian"
        if width < major:
            form += f" {major:.4g} x {width:.4g} arcsec at {np.degrees(angle):.4g} deg"
        return cls._new(Gaussian(major, width, float(angle)), form, resolution_element)

    @classmethod
    def from_kernel(
        cls,
        kernel: KernelLike,
        pixel_scale: u.Quantity,
        *,
        resolution_element: u.Quantity | None = None,
    ) -> "Beam":
        """Make a beam from an image or a model of a point source.

        Parameters
        ----------
        kernel : array-like, `~astropy.convolution.Kernel2D` or photutils PSF model
            In any normalisation. It is centred on its peak, which may lie between pixels.
            Three or more samples across the FWHM describe a beam to 0.3 %.
        pixel_scale : `~astropy.units.Quantity` ['angle']
            Side of a pixel. For an oversampled PSF model, that of the map's pixel.
        resolution_element : `~astropy.units.Quantity` ['solid angle'], optional
            By default the FWHM squared.
        """
        scale = to_arcsec(pixel_scale, "pixel_scale")
        image, step = kernel_image(kernel)
        shape = Gridded(image, step * scale)
        if shape.narrowest < 1.5 * shape.step:
            raise ValueError(
                f"The kernel is only {shape.narrowest / shape.step:.1f} pixels wide at half power, "
                "too few to tell its shape. Sample it more finely, or use Beam.pixel."
            )
        if shape.has_sharp_edge:
            return cls._new(shape, "kernel", resolution_element)
        border = np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])
        inputs.warn_if_cut_short(border.mean() / image.max(), "kernel")
        if shape.narrowest < 4 * shape.step:
            # At so few pixels, Fourier interpolation is closer to a real beam than a spline is.
            shape = Synthesised(shape.transfer, shape, shape.reach)
        return cls._new(shape, "kernel", resolution_element)

    @classmethod
    def from_profile(
        cls,
        radius: u.Quantity,
        response: ArrayLike,
        *,
        resolution_element: u.Quantity | None = None,
    ) -> "Beam":
        """Make a round beam from its radial profile.

        Parameters
        ----------
        radius : `~astropy.units.Quantity` ['angle']
            Distances from the source, starting at or near zero.
        response : array-like
            Linear response in any normalisation. It is zero beyond the last radius.
        resolution_element : `~astropy.units.Quantity` ['solid angle'], optional
            By default the FWHM squared.
        """
        r, b = inputs.curve(
            inputs.in_unit(radius, u.arcsec, "radius"), response, "radius", "response"
        )
        shape = Radial(r, b)
        if np.count_nonzero(r < 0.51 * shape.fwhm) < 2 or r[0] > shape.fwhm / 4:
            raise ValueError(
                "The profile does not resolve the main lobe: it must start near radius 0 and "
                "have two or more points above half power."
            )
        inputs.warn_if_cut_short(b[-1] / b.max(), "profile")
        return cls._new(shape, "profile", resolution_element)

    @classmethod
    def from_transform(
        cls, ell: ArrayLike, b_ell: ArrayLike, *, resolution_element: u.Quantity | None = None
    ) -> "Beam":
        """Make a round beam from its harmonic transform, on a flat sky.

        Parameters
        ----------
        ell : array-like
            Multipoles, from near zero to where the transform has died away.
        b_ell : array-like
            The transform in any normalisation; not its square, the window function.
        resolution_element : `~astropy.units.Quantity` ['solid angle'], optional
            By default the FWHM squared.
        """
        frequency, values = inputs.frequency_curve(ell, b_ell, "b_ell")
        spectrum = TabulatedSpectrum(frequency, values)
        shape = Radial.from_spectrum(spectrum, spectrum.highest_frequency)
        inputs.warn_if_cut_short(values[-1] / np.abs(values).max(), "transform")
        return cls._new(shape, "transform", resolution_element)

    @classmethod
    def read(
        cls,
        path: PathLike,
        kind: Literal["kernel", "profile", "transform"] | None = None,
        *,
        radius_unit: UnitLike | None = None,
        columns: tuple[int | str, int | str] | None = None,
        pixel_scale: u.Quantity | None = None,
        hdu: int | str | None = None,
        resolution_element: u.Quantity | None = None,
    ) -> "Beam":
        """Read a beam from a FITS image or from a table.

        Parameters
        ----------
        path : path-like
            The file.
        kind : {"kernel", "profile", "transform"}, optional
            What the file holds. A FITS image needs none: it is a kernel, which is turned by its
            WCS to have north up, or else an image of the sky, whose header gives the beam.
        radius_unit : unit-like, optional
            Unit of a profile's radii, unless the file states it.
        columns : pair of str or int, optional
            Names or positions (from 0) of the radius and response, or of ell and b_ell.
            Needed if the table has more than two columns.
        pixel_scale : `~astropy.units.Quantity` ['angle'], optional
            Side of a kernel's pixel; by default from the header's WCS.
        hdu : int or str, optional
            Extension that holds the kernel; by default one named like ``PSF``, or the first image.
        resolution_element : `~astropy.units.Quantity` ['solid angle'], optional
            By default the FWHM squared.
        """
        if kind in (None, "kernel"):
            if radius_unit is not None or columns is not None:
                raise ValueError("radius_unit and columns need kind='profile' or 'transform'.")
            found = read_beam_image(path, hdu, pixel_scale, is_kernel=kind == "kernel")
            if isinstance(found, HeaderBeam):
                widths = found.major * u.arcsec, found.minor * u.arcsec
                angle = (found.angle or 0) * u.deg
                return cls.gaussian(*widths, angle, resolution_element=resolution_element)
            return cls.from_kernel(*found, resolution_element=resolution_element)
        if kind not in ("profile", "transform"):
            raise ValueError(f"kind must be 'kernel', 'profile' or 'transform', not {kind!r}.")
        if pixel_scale is not None or hdu is not None:
            raise ValueError(f"pixel_scale and hdu apply to a kernel, not to a {kind}.")
        make = cls.from_profile if kind == "profile" else cls.from_transform
        x, y = read_curve(path, kind, columns, radius_unit)
        return make(x, y, resolution_element=resolution_element)

    def matched(self) -> "Beam":
        """Return the response after a filter matched to this beam in white noise.

        It is the beam's autocorrelation, so a Gaussian widens by the root of two. It is also the
        response of a PSF fit to an unfiltered map.
        """
        return public_beam(self._resolved.matched(), type(self))

    def filtered(
        self,
        *,
        high_pass: u.Quantity | None = None,
        kernel: "KernelLike | None" = None,
        pixel_scale: u.Quantity | None = None,
        transfer: inputs.TransferLike | None = None,
    ) -> "Beam":
        """Return the response after one or more linear filters, scaled again to peak 1.

        Parameters
        ----------
        high_pass : `~astropy.units.Quantity` ['angle'], optional
            The map, smoothed by a Gaussian of this FWHM and unit sum, was subtracted from itself.
        kernel : array-like, `~astropy.convolution.Kernel2D` or photutils PSF model, optional
            The map was convolved with this.
        pixel_scale : `~astropy.units.Quantity` ['angle'], optional
            Side of a pixel of ``kernel``.
        transfer : callable or (ell, values), optional
            The map's transform was multiplied by this function of multipole: an amplitude, not
            a power. A table is interpolated linearly, and is constant beyond its ends.
        """
        if self._resolved.is_pixel:
            raise ValueError(
                "Beam.pixel stands for independent pixels and cannot be filtered. "
                "Start from the telescope's beam, such as Beam.gaussian(fwhm)."
            )
        if (kernel is None) != (pixel_scale is None):
            raise TypeError("Give kernel and pixel_scale together.")
        filters: dict[str, _filters.Filter] = {}
        if high_pass is not None:
            width = to_arcsec(high_pass, "high_pass")
            filters[f"high-pass {width:.4g} arcsec"] = _filters.HighPass(width)
        if kernel is not None:
            image, step = kernel_image(kernel)
            scale = to_arcsec(pixel_scale, "pixel_scale")
            filters["convolved"] = _filters.Convolution(image, step * scale)
        if transfer is not None:
            filters["transfer function"] = inputs.transfer_gain(transfer, self._resolved.fwhm)
        if not filters:
            raise TypeError("Give a filter: high_pass, kernel or transfer.")
        return public_beam(self._resolved.filtered(filters), type(self))

    def sampled(self, pixel_scale: u.Quantity) -> "Beam":
        """Return this beam, for fluxes read at the highest pixel of a map with this pixel size.

        The likelihood then allows for the source lying off that pixel's centre. The response
        itself is unchanged.
        """
        return public_beam(
            self._resolved.sampled(to_arcsec(pixel_scale, "pixel_scale")), type(self)
        )

    @property
    def fwhm(self) -> u.Quantity:
        """Full width at half power: the geometric mean for an ellipse, the side for a pixel."""
        return self._resolved.fwhm * u.arcsec

    @property
    def solid_angle(self) -> u.Quantity:
        """Integral of the response. Negative lobes count, so it is zero after a high-pass."""
        return self._resolved.solid_angle * u.arcsec**2

    @property
    def resolution_element(self) -> u.Quantity:
        """Solid angle in which the prior seeks the brightest source.

        It is the pixel's area or the FWHM squared, unless it was set.
        """
        return self._resolved.resolution_element * u.arcsec**2

    def __repr__(self) -> str:
        return str(self._resolved)


class EllipticalBeam(Protocol):
    """Such as ``radio_beam.Beam``."""

    major: u.Quantity
    minor: u.Quantity
    pa: u.Quantity


#: A `Beam`, a Gaussian's FWHM, an ellipse, or (with a pixel scale) an image or a model of the beam.
BeamLike: TypeAlias = "Beam | u.Quantity | EllipticalBeam | KernelLike"


def public_beam(resolved: ResolvedBeam, cls: type[Beam] = Beam) -> Beam:
    beam = object.__new__(cls)
    vars(beam).update(_resolved=resolved)
    return beam


def resolve_beam(value: BeamLike, pixel_scale: u.Quantity | None = None) -> ResolvedBeam:
    return as_beam(value, pixel_scale)._resolved


def is_kernel(value: BeamLike) -> bool:
    """Whether a beam is described in pixels."""
    return callable(value) or hasattr(value, "array") or np.ndim(cast(ArrayLike, value)) == 2


def as_beam(value: BeamLike, pixel_scale: u.Quantity | None = None) -> Beam:
    """Return the `Beam` that any accepted description of one stands for."""
    if isinstance(value, Beam):
        return value
    # A radio_beam.Beam is itself a Quantity in steradians, so it is recognised first.
    if all(hasattr(value, name) for name in ("major", "minor", "pa")):
        ellipse = cast(EllipticalBeam, value)
        return Beam.gaussian(ellipse.major, ellipse.minor, ellipse.pa)

    if is_kernel(value):
        if pixel_scale is None:
            raise TypeError(
                "A kernel, array or PSF model carries no pixel size: give pixel_scale= too, "
                "or use Beam.from_kernel(kernel, pixel_scale)."
            )
        return Beam.from_kernel(cast(KernelLike, value), pixel_scale)
    if isinstance(value, u.Quantity):
        if value.unit.is_equivalent(u.sr):
            raise u.UnitsError(
                f"A solid angle ({value}) does not give the beam's shape. Use Beam.pixel(area) "
                "for a top hat, or give a Gaussian's FWHM."
            )
        return Beam.gaussian(to_arcsec(value, "beam") * u.arcsec)
    raise TypeError(
        "beam must be a Beam, a FWHM with its unit (15 * u.arcsec), a radio_beam.Beam or, with "
        f"pixel_scale, a kernel, a 2-D array or a PSF model; not {type(value).__name__}. "
        "For a file, use Beam.read."
    )
