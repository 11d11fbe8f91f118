"""Mock radio images, and the catalogues that PyBDSF, Aegean and sep make of them by default."""

import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import astro_deboost as adb

SIDE, FINER = 1024, 2
PER_MJY = 1 / (u.mJy * u.deg**2)


def gigahertz_counts(s_max, s_min=0.1 * u.uJy):
    """Like those at 1.4 GHz: star-forming galaxies with a knee at 30 uJy, and active ones."""
    limits = {"s_min": s_min, "s_max": s_max}
    galaxies = adb.DoublePowerLawCounts(1.5e4 / u.deg**2, 30 * u.uJy, 1.5, 2.5, **limits)
    return galaxies + adb.PowerLawCounts(50 * PER_MJY, 1 * u.mJy, 1.7, **limits)


@dataclass(frozen=True)
class Sky:
    counts: object
    major: u.Quantity
    minor: u.Quantity
    pixel: u.Quantity
    noise: u.Quantity
    ripple: float  # the noise varies across each image by a factor of exp(2 * ripple)
    images: int
    seed: int
    sizes: object = None

    @property
    def beam(self):
        return adb.Beam.gaussian(self.major, self.minor)

    def tile(self, number):
        """On pixels finer than the image's, as coarse ones lose 0.4 % of a mock source's peak."""
        wave = np.cos(np.linspace(0, 2 * np.pi, FINER * SIDE, endpoint=False))
        noise = self.noise * np.exp(self.ripple * np.outer(wave, wave))
        band = adb.Band("map", None, beam=self.beam, noise=noise)
        rng = np.random.default_rng([self.seed, number])
        how = {"pixel_scale": self.pixel / FINER, "sizes": self.sizes, "rng": rng}
        return adb.simulate(band, self.counts, **how)[0]

    def header(self, shape):
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval = ["RA---SIN", "DEC--SIN"], [150.0, -30.0]
        wcs.wcs.crpix = np.array(shape[::-1]) / 2
        wcs.wcs.cdelt = np.array([-1, 1]) * self.pixel.to_value(u.deg)
        header = wcs.to_header()
        header.update(BMAJ=self.major.to_value(u.deg), BMIN=self.minor.to_value(u.deg), BPA=0.0)
        header.update(BUNIT="Jy/beam", RESTFREQ=1.4e9, EQUINOX=2000.0)
        return header


STEEP = adb.PowerLawCounts(1500 * PER_MJY, 1 * u.mJy, 2.1, s_min=0.1 * u.mJy, s_max=2 * u.Jy)
SKIES = {
    "deep": Sky(gigahertz_counts(5 * u.mJy), *[8, 8, 1.8] * u.arcsec, 4 * u.uJy, 0.0, 9, 1),
    "wide": Sky(gigahertz_counts(50 * u.mJy), *[15, 15, 3] * u.arcsec, 30 * u.uJy, 0.3, 24, 2),
    "coarse": Sky(STEEP, *[70, 50, 15] * u.arcsec, 5 * u.mJy, 0.0, 24, 3),
}
SKIES["resolved"] = replace(
    SKIES["deep"], noise=6 * u.uJy, images=8, seed=4, sizes=adb.LogNormalSizes(4 * u.arcsec, 0.5)
)


def run_pybdsf(image, catalogue, **options):
    import bdsf

    found = bdsf.process_image(str(image), ncores=1, quiet=True, **options)
    for kind, path in (("gaul", catalogue.with_suffix(".gaul.fits")), ("srl", catalogue)):
        found.write_catalog(outfile=str(path), format="fits", catalog_type=kind, clobber=True)


def run_aegean(image, catalogue):
    table = image.with_name("found.fits")
    for program, *arguments in (["BANE"], ["aegean", "--autoload", "--table", table]):
        command = [Path(sys.executable).with_name(program), image, "--cores", "1", *arguments]
        subprocess.run(command, check=True, capture_output=True)
    shutil.move(image.with_name("found_comp.fits"), catalogue)


def run_sep(image, catalogue):
    """sep has no default threshold, and its table has no rms: that is added as a column."""
    import sep

    data = fits.getdata(image).astype(float)
    background = sep.Background(data)
    rms = background.rms()
    found = Table(sep.extract(data - background, 3.0, err=rms))
    found["rms"] = rms[found["ypeak"], found["xpeak"]]
    found.write(catalogue)


FINDERS = {
    "pybdsf": run_pybdsf,
    "aegean": run_aegean,
    "sep": run_sep,
    "fix_to_beam": partial(run_pybdsf, fix_to_beam=True),
}


def catalogue_and_truth(folder, name, finder, number):
    """One image's catalogue as the finder wrote it, and the true flux behind each row in mJy.

    The truth is the brightest source within FWHM / sqrt(2), and NaN near the image's edge.
    Both are kept in ``folder``, and made only if they are not there.
    """
    sky, (program, *kind) = SKIES[name], finder.split(".")
    first = folder / f"{name}_{number}_{program}.fits"
    catalogue = first.with_suffix(".".join(["", *kind, "fits"]))
    truth = catalogue.with_suffix(".npy")
    if not truth.exists():
        tile = sky.tile(number)
        data = tile.maps["map"][::FINER, ::FINER].to_value(u.Jy).astype(np.float32)
        header = sky.header(data.shape)
        if not first.exists():
            with tempfile.TemporaryDirectory() as scratch:
                image = Path(scratch) / "image.fits"
                fits.writeto(image, data, header)
                FINDERS[program](image, first)
        x, y = positions(Table.read(catalogue), WCS(header))
        flux = tile.match(Table({"x": FINER * x, "y": FINER * y}))["true_flux"].to_value(u.mJy)
        margin = 2 * (sky.major / sky.pixel).to_value(u.one)
        inside = (np.minimum(x, y) > margin) & (np.maximum(x, y) < len(data) - 1 - margin)
        np.save(truth, np.where(inside, flux, np.nan))
    return catalogue, np.load(truth)


def positions(table, wcs):
    if "xpeak" in table.colnames:
        return np.array(table["xpeak"], float), np.array(table["ypeak"], float)
    ra, dec = ("RA", "DEC") if "RA" in table.colnames else ("ra", "dec")
    return wcs.world_to_pixel_values(np.array(table[ra], float), np.array(table[dec], float))
