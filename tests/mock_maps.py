"""Mock FITS maps and their truth, made without the package's simulator."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy import fft
from scipy.spatial import KDTree

SIGMA = 1 / np.sqrt(8 * np.log(2))
PHASES = 4  # places for a source along each side of a pixel


@dataclass
class Field:
    """A map's pixels, in arcsec. With ``is_car`` it is in plate carrée."""

    shape: tuple
    pixel: float
    dec: float = 2.0
    is_car: bool = False
    turn: float = 0.0  # in degrees

    @property
    def wcs(self):
        wcs, projection = WCS(naxis=2), "CAR" if self.is_car else "TAN"
        wcs.wcs.ctype = [f"RA---{projection}", f"DEC--{projection}"]
        wcs.wcs.cdelt = np.array([-1, 1]) * self.pixel / 3600
        wcs.wcs.crpix = (np.array(self.shape[::-1]) + 1) / 2 - [
            0,
            self.is_car * self.dec * 3600 / self.pixel,
        ]
        wcs.wcs.crval = [150, 0 if self.is_car else self.dec]
        cos, sin = np.cos(np.radians(self.turn)), np.sin(np.radians(self.turn))
        wcs.wcs.pc = [[cos, -sin], [sin, cos]]
        return wcs

    @property
    def squeeze(self):
        """Each row's pixel width over its height."""
        dec = self.dec + (np.arange(self.shape[0]) - (self.shape[0] - 1) / 2) * self.pixel / 3600
        return np.cos(np.radians(dec)) if self.is_car else np.ones(self.shape[0])

    def draw(self, counts, rng, density=None):
        """Sources: ra, dec and flux in mJy. ``density`` is each pixel's, over the mean."""
        flux = np.geomspace(counts.s_min, counts.s_max, 4000).to(u.mJy)
        above = counts.cumulative(flux).to_value(u.arcsec**-2)
        size = rng.poisson(above[0] * np.prod(self.shape) * self.pixel**2)
        x, y = (rng.integers(0, n * PHASES, size) / PHASES for n in self.shape[::-1])
        if density is not None:
            row, column = np.divmod(
                rng.choice(density.size, size, p=density.ravel() / density.sum()), self.shape[1]
            )
            x, y = column + x % 1, row + y % 1
        kept = rng.random(size) < self.squeeze[y.astype(int)]
        drawn = np.exp(np.interp(-rng.random(kept.sum()) * above[0], -above, np.log(flux.value)))
        return *self.wcs.pixel_to_world_values(x[kept], y[kept]), drawn

    def beam_transform(self, major, minor=None, angle=0.0):
        """Of a Gaussian of peak 1, whose major axis is `angle` degrees east of north."""
        ky, kx = fft.fftfreq(self.shape[0])[:, None], fft.rfftfreq(self.shape[1])
        a, b, turn = (
            major * SIGMA / self.pixel,
            (minor or major) * SIGMA / self.pixel,
            np.radians(angle),
        )
        along, across = ky * np.cos(turn) - kx * np.sin(turn), kx * np.cos(turn) + ky * np.sin(turn)
        return 2 * np.pi * a * b * np.exp(-2 * np.pi**2 * ((a * along) ** 2 + (b * across) ** 2))

    def observe(self, ra, dec, flux, *beam):
        """The sources through the beam, each within an eighth of a pixel of its place."""
        x, y = (
            np.rint(each * PHASES).astype(int) for each in self.wcs.world_to_pixel_values(ra, dec)
        )
        inside = (x >= 0) & (y >= 0) & (x < self.shape[1] * PHASES) & (y < self.shape[0] * PHASES)
        x, y, flux = x[inside], y[inside], flux[inside]
        ky, kx = fft.fftfreq(self.shape[0])[:, None], fft.rfftfreq(self.shape[1])
        cell, phase = y // PHASES * self.shape[1] + x // PHASES, y % PHASES * PHASES + x % PHASES
        # In plate carrée a source is wider in pixels, by its own row's factor.
        sigma, wide = beam[0] * SIGMA / self.pixel, 1 / self.squeeze[:, None]
        widening = wide * np.exp(-2 * (np.pi * sigma * kx) ** 2 * (wide**2 - 1))
        total = 0
        for up in range(PHASES):
            rows = 0
            for across in range(PHASES):
                chosen = phase == up * PHASES + across
                image = np.bincount(cell[chosen], flux[chosen], np.prod(self.shape))
                rows = rows + fft.rfft(image.reshape(self.shape)) * np.exp(
                    -2j * np.pi * kx * across / PHASES
                )
            total = total + fft.fft(rows * widening, axis=0) * np.exp(
                -2j * np.pi * ky * up / PHASES
            )
        return fft.irfft2(total * self.beam_transform(*beam), self.shape)

    def noise(self, power, rng):
        """Gaussian noise of unit rms, with this spectrum."""
        noise = fft.irfft2(fft.rfft2(rng.standard_normal(self.shape)) * np.sqrt(power), self.shape)
        return noise / noise.std()

    def red_noise(self, knee, slope, rng):
        """Noise whose power is that of unit white noise at the multipole `knee`."""
        ky, kx = (
            fft.fftfreq(self.shape[0])[:, None],
            fft.rfftfreq(self.shape[1]) / self.squeeze.mean(),
        )
        ell = np.maximum(np.hypot(kx, ky) / self.pixel * 1.296e6, knee / 20)
        white = fft.rfft2(rng.standard_normal(self.shape))
        return fft.irfft2(white * (ell / knee) ** (-slope / 2), self.shape)

    def hdus(self, image, error=None, **cards):
        header = self.wcs.to_header()
        header.update(BUNIT="mJy/beam", **cards)
        extensions = [] if error is None else [fits.ImageHDU(np.float32(error), header, "ERROR")]
        return fits.HDUList([fits.PrimaryHDU(np.float32(image), header), *extensions])


def brightest_near(table, ra, dec, flux, radius):
    """The number of the brightest source within `radius` arcsec of each row, or -1."""

    def directions(lon, lat):
        lon, lat = np.radians([lon, lat])
        return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    tree = KDTree(directions(ra, dec), balanced_tree=False, compact_nodes=False)
    near = tree.query_ball_point(
        directions(table["ra"].value, table["dec"].value), np.radians(radius / 3600)
    )
    return np.array([each[flux[each].argmax()] if each else -1 for each in near], int)
