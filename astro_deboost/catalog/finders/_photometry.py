"""Photutils' PSF fits, segments and apertures, 2.0 to 3.1.

The flags are those of its modules psf.flags, segmentation.flags and aperture.flags.
"""

from astro_deboost._support._arrays import Array

from ._detection import CENTROIDS
from ._entry import Finder, Flux, Kind, Origin
from ._pixel_noise import by_residuals, by_segments

_CENTRES = (("x_center", "y_center"), ("xcenter", "ycenter"))
_BACKGROUNDS = dict.fromkeys(("local_bkg", "local_background", "min_value"), "a background")
_METADATA_ALONE = "only the metadata show that it is a sum, and they outlast a change to it"


def _is_bad_fit(origin: Origin) -> Array:
    """A few masked pixels (1) and missing errors (16) leave the flux as it is.

    A flux of zero or less (4) is a fair reading if the position was held, and a failed fit if not.
    """
    moved = abs(origin.values("x_fit") - origin.values("x_init")) > 0
    return origin.has_bits("flags", ~(1 | 4 | 16)) | (origin.has_bits("flags", 4) & moved)


def _is_bad_segment(origin: Origin) -> Array:
    """Masked or missing pixels, the map's edge, and for a Kron flux the same in its aperture."""
    in_kron = 1024 | 4096 | 8192 | 16384 | 32768 | 262144
    return origin.has_bits("flags", 1 | 2 | 8 | 16 | 524288 | in_kron * (origin.key == "kron_flux"))


def _lacks_pixels(origin: Origin) -> Array:
    return origin.has_bits("flags", 1 | 2 | 4 | 8 | 16 | 128 | 256 | 512 | 1024)


FINDERS = (
    Finder(
        "photutils' PSFPhotometry",
        marks=("flux_fit", "flux_init", "qfit", "x_fit y_fit flux_err", "@psf_model", "@fit_shape"),
        fluxes={"flux_fit": Flux(Kind.PSF, ("flux_err",))},
        not_fluxes={"flux_init": "the first guess of a PSF fit", **_BACKGROUNDS},
        pixel_positions=(("x_fit", "y_fit"),),
        is_bad=_is_bad_fit,
        is_white=by_residuals,
    ),
    Finder(
        "photutils' SourceCatalog",
        marks=(
            *("kron_flux", "kron_flux_err", "kron_fluxerr", "@kron_params"),
            *("segment_flux", "segment_flux_err", "segment_fluxerr", "max_value -flux -roundness"),
        ),
        fluxes={
            "max_value": Flux(Kind.PEAK),
            "kron_flux": Flux(Kind.SUM, ("kron_flux_err", "kron_fluxerr"), is_kron=True),
            "segment_flux": Flux(
                Kind.SUM,
                ("segment_flux_err", "segment_fluxerr"),
                refusal="it sums only pixels above the threshold. Use 'max_value' or 'kron_flux'",
            ),
        },
        not_fluxes=_BACKGROUNDS,
        pixel_positions=CENTROIDS,
        is_bad=_is_bad_segment,
        reads_pixels=True,
        is_white=by_segments,
        writes_all=False,
    ),
    Finder(
        "photutils' aperture_photometry",
        marks=(
            *("aperture_sum", "aperture_sum_err", "@aperture_photometry_args -flux"),
            *("id xcenter ycenter -area", "id x_center y_center -area"),
        ),
        fluxes={"aperture_sum": Flux(Kind.APERTURE, ("aperture_sum_err",))},
        pixel_positions=_CENTRES,
    ),
    Finder(
        "photutils' AperturePhotometry",
        marks=(
            "x_center area flags",
            *(f"{centre} area -aperture_sum" for centre in ("x_center", "xcenter")),
        ),
        fluxes={"flux": Flux(Kind.APERTURE, ("flux_err",))},
        pixel_positions=_CENTRES,
        is_bad=_lacks_pixels,
    ),
    Finder(
        "photutils' ApertureStats",
        marks=(
            "sum_aper_area",
            "center_aper_area",
            "sum_err",
            "@aperture -@aperture_photometry_args",
        ),
        fluxes={"sum": Flux(Kind.APERTURE, ("sum_err",))},
        pixel_positions=CENTROIDS,
        is_bad=_lacks_pixels,
    ),
    Finder(
        "photutils' apertures",
        marks=("@aperture_photometry_args -aperture_sum",),
        fluxes={"flux": Flux(Kind.APERTURE, ("flux_err",), caution=_METADATA_ALONE)},
        is_guess=True,
    ),
)
