"""Are the posteriors right after a star finder has searched an unfiltered map?

python validation/star_finders.py [SKY ...] [--routes ROUTE ...] [--scale 0.1]

The maps are made here, with nothing of the package's simulator. They are bare arrays in Jy/beam.
"""

import argparse
import time
import warnings
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import astropy.units as u
import numpy as np
from astropy.table import vstack
from photutils.detection import DAOStarFinder, StarFinder, find_peaks
from photutils.psf import CircularGaussianPSF, PSFPhotometry
from scipy import fft
from scipy.spatial import KDTree
from scores import PERCENTILES, ks_and_coverage

import astro_deboost as adb

SIDE, BORDER = 1024, 24
EDGES = [3.5, 4, 5, 7, 20]
FINE = 3  # sources lie on a grid this much finer than the pixels


@dataclass(frozen=True)
class Sky:
    """dN/dS = n0 / s0 (S / s0)^-slope exp(-S / s0) per square degree, in mJy and arcsec."""

    n0: float
    s0: float
    slope: float
    faintest: float
    fwhm: float
    pixels: float  # across the FWHM
    rms: tuple[float, float]  # of a pixel, at the left and right of a map
    is_white: bool = True

    @property
    def pixel(self):
        return self.fwhm / self.pixels

    @property
    def noise(self):
        return np.broadcast_to(np.geomspace(*self.rms, SIDE), (SIDE, SIDE))

    def counts(self):
        limits = {"s_min": self.faintest * u.mJy, "s_max": 30 * self.s0 * u.mJy}
        return adb.SchechterCounts(self.n0 / u.deg**2, self.s0 * u.mJy, self.slope, **limits)

    def observe(self, rng):
        """A map in mJy with a mean of zero, and its sources' positions and fluxes."""
        grid = np.geomspace(self.faintest, 30 * self.s0, 2001)
        middle = np.sqrt(grid[1:] * grid[:-1]) / self.s0
        each = self.n0 * middle**-self.slope * np.exp(-middle) * np.diff(grid) / self.s0
        number = np.append(0, np.cumsum(each)) * (SIDE * self.pixel / 3600) ** 2
        flux = np.interp(rng.uniform(0, number[-1], rng.poisson(number[-1])), number, grid)
        place = rng.integers(0, SIDE, (2, len(flux)))
        # Each third of a pixel has its own small shift in each map, so every phase occurs.
        shifts = (np.arange(FINE) + rng.random((2, 1))) / FINE - 0.5
        phase = rng.integers(0, FINE, (2, len(flux)))
        offset = fft.fftfreq(SIDE, 1 / SIDE)
        spectrum = 0
        for i, j in np.ndindex(FINE, FINE):
            own = (phase[0] == i) & (phase[1] == j)
            points = np.bincount(place[1, own] * SIDE + place[0, own], flux[own], SIDE**2)
            across, down = (self.beam(offset - shift) for shift in (shifts[0, i], shifts[1, j]))
            transfer = fft.fft(down)[:, None] * fft.rfft(across)
            spectrum += fft.rfft2(points.reshape(SIDE, SIDE).astype(np.float32)) * transfer
        sky, noise = fft.irfft2(spectrum), rng.standard_normal((SIDE, SIDE))
        if not self.is_white:
            root = np.sqrt(abs(transfer))
            noise = fft.irfft2(fft.rfft2(noise) * root)
            noise /= noise.std()
        positions = place + np.take_along_axis(shifts, phase, 1)
        return sky - sky.mean() + self.noise * noise, positions.T, flux

    def beam(self, offset):
        return 0.5 ** (4 * (offset / self.pixels) ** 2)


SKIES = {
    "scuba": Sky(7180, 2.5, 1.5, 0.05, 14.8, 4, (1.2, 1.2)),
    "spire": Sky(5000, 20, 1.6, 0.5, 18, 3, (12, 12)),
    "fine": Sky(7180, 2.5, 1.5, 0.05, 14.8, 6, (1.2, 1.2)),
    "uneven": Sky(7180, 2.5, 1.5, 0.05, 14.8, 4, (0.9, 1.6)),
    "interferometer": Sky(7180, 2.5, 1.5, 0.05, 14.8, 4, (1.0, 1.0), is_white=False),
}


def dao(sky, sigmas=3.0):
    return DAOStarFinder(sigmas * np.mean(sky.rms) / 1000, sky.pixels)


def star(sky):
    offset = np.arange(-int(1.2 * sky.pixels), int(1.2 * sky.pixels) + 1)
    kernel = np.outer(sky.beam(offset), sky.beam(offset))
    return StarFinder(2.5 * np.mean(sky.rms) / 1000, kernel)


def psf(sky):
    model, box = CircularGaussianPSF(fwhm=sky.pixels), 2 * int(sky.pixels) + 1
    return PSFPhotometry(model, box, finder=dao(sky, 3.5), aperture_radius=sky.pixels)


# Each route's photometry, and the maps that are searched with it.
ROUTES = {
    "dao": (dao, 100),
    "dao-map": (lambda sky: DAOStarFinder(3 * sky.noise / 1000, sky.pixels), 100),
    "star": (star, 70),
    "peaks": (lambda sky: partial(find_peaks, threshold=3.5e-3 * min(sky.rms), box_size=7), 70),
    "psf": (psf, 40),
}
DEFAULT_ROUTES = {
    "scuba": ["dao", "psf", "star", "peaks"],
    "spire": ["dao", "psf"],
    "fine": ["dao"],
    "uneven": ["dao", "dao-map"],
    "interferometer": ["dao"],
}


def catalogue(sky, photometry, maps, radius):
    """The tables of all the maps, with the flux of the brightest source within ``radius``."""
    tables = []
    for number in range(maps):
        image, positions, flux = sky.observe(np.random.default_rng([2, number]))
        is_fit = isinstance(photometry, PSFPhotometry)
        table = photometry(image / 1000, **({"error": sky.noise / 1000} if is_fit else {}))
        names = ("x_fit", "x_peak", "x_centroid", "xcentroid")
        name = next(name for name in names if name in table.colnames)
        found = np.column_stack([table[name], table["y" + name[1:]]])
        inside = ((found > BORDER) & (found < SIDE - BORDER)).all(axis=1)
        tree = KDTree(positions, balanced_tree=False, compact_nodes=False)
        table, near = table[inside], tree.query_ball_point(found[inside], radius)
        table["true"] = [flux[rows].max(initial=0) for rows in near]
        table["rms"] = sky.noise[0, np.rint(found[inside, 0]).astype(int)] / 1000
        del table["id"]
        tables.append(table)
    return vstack(tables, metadata_conflicts="silent")


def signal_to_noise(sky, table, beam):
    if "flux_fit" in table.colnames:
        area = (beam.solid_angle / (sky.pixel * u.arcsec) ** 2).to_value(u.one)
        flux, noise, beam = table["flux_fit"] / area, table["flux_err"] / area, beam.matched()
    else:
        name = next(name for name in ("peak", "max_value", "peak_value") if name in table.colnames)
        flux, noise = table[name], table["rms"]
    confusion = adb.confusion_noise(sky.counts(), beam, noise=np.nanmedian(noise) * u.Jy)
    return np.asarray(flux / np.hypot(noise, confusion.to_value(u.Jy)))


def scores(result, rows):
    columns = [result[f"flux_deboosted_p{p}"][rows].to_value(u.mJy) for p in PERCENTILES]
    ks, coverage = ks_and_coverage(np.array(columns) < np.asarray(result["true"])[rows])
    return f"{ks:.3f}, {coverage:.1f}"


def measure(name, route, scale):
    sky, (make, maps) = SKIES[name], ROUTES[route]
    beam, photometry = adb.Beam.gaussian(sky.fwhm * u.arcsec), make(sky)
    # A fit widens the response, and with it the disc in which its source is sought.
    radius = sky.pixels * (1 if route == "psf" else 0.5**0.5)
    maps = int(np.ceil(maps * scale * (sky.pixels / 4) ** 2))
    table = catalogue(sky, make(sky), maps, radius)
    snr = signal_to_noise(sky, table, beam)
    table, snr = table[snr > 2], snr[snr > 2]
    bins = [(snr >= low) & (snr < high) for low, high in pairwise(EDGES)]
    band = adb.Band(
        "map",
        None,
        beam=beam,
        noise=None if route == "psf" else "rms",
        pixel_scale=sky.pixel * u.arcsec,
        flux_unit="Jy/beam",
        photometry=photometry,
    )
    for likelihood in ("peak", "auto"):
        debooster = adb.Debooster(
            band, sky.counts(), likelihood=likelihood, percentiles=PERCENTILES
        )
        start = time.process_time()
        debooster.explain(table)  # which makes any simulation
        seconds = time.process_time() - start
        result = debooster(table)
        cells = "  ".join(scores(result, rows) for rows in bins)
        print(f"{name:15}{route:8}{likelihood:5} {cells}  {seconds:3.0f} s of CPU", flush=True)
    print(f"{'':15}{'sources':13}", "  ".join(f"{rows.sum():11}" for rows in bins), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("skies", nargs="*", metavar="SKY", help=", ".join(SKIES))
    parser.add_argument("--routes", nargs="+", choices=ROUTES)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of maps")
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # of failed fits, and of rows below the simulated S/N
    print(f"{'S/N':28}", "  ".join(f"{f'{a:g}-{b:g}':>11}" for a, b in pairwise(EDGES)))
    for name in options.skies or SKIES:
        for route in options.routes or DEFAULT_ROUTES[name]:
            measure(name, route, options.scale)


if __name__ == "__main__":
    main()
