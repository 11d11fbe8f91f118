"""What a search of maps can write beside its table: the maps as searched, and regions."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from astropy.table import QTable

from astro_deboost._support._arrays import Array
from astro_deboost.instrument.beams._beam import resolve_beam
from astro_deboost.instrument.beams._resolved import ResolvedBeam
from astro_deboost.io._regions import write_regions
from astro_deboost.io.images._header import HeaderBeam
from astro_deboost.io.images._write import Plane, write_images
from astro_deboost.maps._sky_map import SkyMap, findings_of, planes_of, windows_of

from .setup._settings import Setting

_KEPT_CARDS = ("OBJECT", "TELESCOP", "INSTRUME")
_SAMPLES, _REACH = 10, 12  # of the response's image: pixels in a FWHM, and FWHMs to its edge


def check_names(arguments: Namespace) -> None:
    for flag, name in (
        ("--filtered-map", arguments.filtered_map),
        ("--snr-map", arguments.snr_map),
    ):
        if name is not None and not name.lower().endswith((".fits", ".fit", ".fts", ".fits.gz")):
            Setting(name, flag).expected("a name that ends in .fits or .fits.gz")


def write_products(maps: list[SkyMap], table: QTable, arguments: Namespace) -> Iterator[str]:
    """Write those that are asked for, and yield each one's name."""
    overwrite = arguments.overwrite
    for path, planes in ((arguments.filtered_map, _filtered), (arguments.snr_map, _snr)):
        if path is not None:
            write_images(list(map(planes, maps)), path, overwrite=overwrite)
            yield path
    if (path := arguments.regions) is not None:
        radius, pixel = resolve_beam(maps[0].beam).fwhm, findings_of(maps[0]).grid.pixel
        assert pixel
        write_regions(table, is_flagged(table), radius, pixel, path, overwrite=overwrite)
        yield path


def is_flagged(table: QTable) -> Array:
    return np.asarray(table["deboost_flags"] | table["detect_flags"]) != 0


def _image(sky: SkyMap) -> Plane:
    found = findings_of(sky)
    assert found.grid.pixel
    cards = {key: str(sky.meta[key]) for key in _KEPT_CARDS if key in sky.meta}
    cards |= {"BAND": sky.name} | ({"PRODUCT": "matched filter"} if found.is_filtered else {})
    unit, beam = f"{sky.unit}/beam", _half_power_ellipse(resolve_beam(sky.beam))
    return Plane(
        "SCI",
        planes_of(sky)[0],
        sky.wcs,
        found.grid.pixel,
        unit,
        beam,
        sky.spectral,
        cards,
        found.notes,
        windows_of(sky),
    )


def _filtered(sky: SkyMap) -> list[Plane]:
    image, response = _image(sky), resolve_beam(sky.beam)
    noise = ["The total noise, confusion included."]
    step = response.fwhm / _SAMPLES
    offsets = step * np.arange(-_SAMPLES * _REACH, _SAMPLES * _REACH + 1)
    kernel = response.evaluate(*np.meshgrid(offsets, offsets))
    return [
        image,
        replace(image, name="ERR", values=planes_of(sky)[1], comments=noise),
        Plane("PSF", kernel, None, step, comments=["The response, with north up and east left."]),
    ]


def _snr(sky: SkyMap) -> list[Plane]:
    flux, noise = planes_of(sky)
    return [replace(_image(sky), name="SNR", values=flux / noise, unit=None)]


def _half_power_ellipse(response: ResolvedBeam) -> HeaderBeam:
    """From the moments of the response's part above a half. For a Gaussian it is exact."""
    offsets = response.fwhm * np.linspace(-3, 3, 601)
    west, north = np.meshgrid(offsets, offsets)
    weight = np.maximum(response.evaluate(west, north) - 0.5, 0).ravel()
    moments = np.cov([-west.ravel(), north.ravel()], aweights=weight, ddof=0)
    variances, axes = np.linalg.eigh(moments)
    stretch = (variances[1] / variances[0]) ** 0.25
    angle = (np.degrees(np.arctan2(*axes[:, 1])) + 90) % 180 - 90 if stretch > 1.0001 else 0.0
    evidence = "FWHM of the response"
    return HeaderBeam(response.fwhm * stretch, response.fwhm / stretch, float(angle), evidence)
