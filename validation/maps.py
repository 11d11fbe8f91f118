"""From mock FITS files to deboosted catalogues with the command line alone, against the truth.

python validation/maps.py [CASE ...] [--fields 3]
"""

import argparse
import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import astropy.units as u
import numpy as np

import astro_deboost as adb
from astro_deboost.cli import main as command

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from mock_maps import Field, brightest_near

LEVELS = [0.1, *range(2, 100, 2), 99.9]
RADIO = '{published = "hopkins2003", s_min = "0.005 mJy", s_max = "300 mJy"}'
SCUBA = '{published = "geach2017", s_min = "0.1 mJy", s_max = "100 mJy"}'
SPIRE = '{published = "glenn2010_250", s_min = "0.5 mJy", s_max = "1000 mJy"}'
BLAZARS = (
    '{model = "power_law", amplitude = "20 / (mJy deg2)", s0 = "1 mJy", slope = 2.05, '
    's_min = "0.05 mJy", s_max = "3000 mJy"}'
)


def counts_of(text):
    name = re.search(r'published = "(\w+)"', text)
    limits = {key: float(value) * u.mJy for key, value in re.findall(r'(s_m\w+) = "(\S+)', text)}
    if name:
        return adb.published_counts(name[1], **limits)
    return adb.PowerLawCounts(20 / (u.mJy * u.deg**2), 1 * u.mJy, 2.05, **limits)


def band(name, counts=None, **keys):
    lines = [f'[[band]]\nname = "{name}"\nmap = "{name}.fits"']
    lines += [f'{key} = "{value}"' for key, value in keys.items()]
    return "\n".join([*lines, f"counts = {counts}\n" if counts else ""])


def interferometer(rng):
    """An elliptical beam in the header, noise like the beam, and a zero offset."""
    field, beam = Field((2400, 2400), 2.5), (13, 8, 35)
    sources = field.draw(counts_of(RADIO), rng)
    image = (
        field.observe(*sources, *beam) + 0.03 * field.noise(field.beam_transform(*beam), rng) - 0.06
    )
    header = {"BMAJ": 13 / 3600, "BMIN": 8 / 3600, "BPA": 35, "RESTFRQ": 1.4e9}
    field.hdus(image, **header).writeto("a.fits")
    return band("a", RADIO), 5, sources


def confused(rng):
    """A SPIRE-like map whose error extension varies from pixel to pixel."""
    field = Field((1200, 1200), 6)
    sources = field.draw(counts_of(SPIRE), rng)
    error = 4 * np.exp(0.2 * rng.standard_normal(field.shape))
    image = field.observe(*sources, 18) + error * rng.standard_normal(field.shape)
    field.hdus(image - image.mean(), error).writeto("a.fits")
    return band("a", SPIRE, beam="18 arcsec"), 4, sources


def clustered(rng):
    """A SPIRE-like map at 500 microns, where w(1 arcmin) is 0.04."""
    field, counts = Field((1400, 1400), 9), '{published = "glenn2010_500"}'
    ky, kx = np.meshgrid(*2 * [np.fft.fftfreq(1400, 1 / 1400)])
    # 0.41 pixels apart, w has about its mean over one pixel.
    covariance = np.log1p(0.04 * (9 / 60 * np.maximum(np.hypot(kx, ky), 0.41)) ** -0.8)
    power = np.maximum(np.fft.rfft2(covariance).real, 0)
    density = np.exp(field.noise(power, rng) * covariance[0, 0] ** 0.5)
    sources = field.draw(counts_of(counts), rng, density / density.mean())
    image = field.observe(*sources, 36) + 8 * rng.standard_normal(field.shape)
    field.hdus(image - image.mean(), np.full(field.shape, 8)).writeto("a.fits")
    survey = 'clustering = {amplitude = 0.04, theta0 = "1 arcmin", slope = 0.8}\n'
    return survey + band("a", counts, beam="36 arcsec"), 3.5, sources


def uneven(rng):
    """A round field that is four times shallower at its rim, with holes and no error map."""
    field = Field((2600, 2600), 4)
    sources = field.draw(counts_of(SCUBA), rng)
    radius = np.hypot(*np.meshgrid(*2 * [np.linspace(-1, 1, field.shape[0])]))
    image = field.observe(*sources, 14.8) + 1.8 * (1 + 3 * radius**2) * rng.standard_normal(
        field.shape
    )
    image[radius > 1.1] = np.nan
    for y, x in rng.integers(0, field.shape[0], (100, 2)):
        image[y : y + 15, x : x + 30] = np.nan
    field.hdus(image).writeto("a.fits")
    return band("a", SCUBA, beam="14.8 arcsec"), 4, sources


def two_grids(rng):
    """850 microns, and 1.2 mm in larger pixels that are turned by 20 degrees."""
    first, second = Field((2000, 2000), 4), Field((1700, 1700), 6, turn=20)
    ra, dec, flux = Field((2600, 2600), 4).draw(counts_of(SCUBA), rng)
    fluxes = np.column_stack([flux, flux * (850 / 1200) ** rng.normal(3, 0.4, len(flux))])
    for name, field, each, fwhm, rms in zip(
        "ab", (first, second), fluxes.T, (14.8, 21), (3, 2), strict=True
    ):
        image = field.observe(ra, dec, each, fwhm) + rms * rng.standard_normal(field.shape)
        field.hdus(image, np.full(field.shape, rms)).writeto(f"{name}.fits")
    survey = 'index = {model = "gaussian", mean = 3, stddev = 0.4}\n'
    survey += band("a", SCUBA, beam="14.8 arcsec", spectral="850 um")
    return survey + band("b", beam="21 arcsec", spectral="1200 um"), 4, (ra, dec, fluxes)


def plate_carree(rng):
    """A CMB survey's map at a declination of 45 degrees, with a red spectrum of noise."""
    field = Field((2400, 3400), 30, dec=45, is_car=True)
    sources = field.draw(counts_of(BLAZARS), rng)
    error = np.broadcast_to(3.5 / np.sqrt(field.squeeze)[:, None], field.shape)
    image = field.observe(*sources, 84) + error * rng.standard_normal(field.shape)
    field.hdus(image + error.mean() * field.red_noise(4000, 3, rng), error).writeto("a.fits")
    return band("a", BLAZARS, beam="84 arcsec"), 4.5, sources


CASES = {
    each.__name__: each
    for each in (interferometer, confused, clustered, uneven, two_grids, plate_carree)
}


def run(survey, threshold):
    Path("survey.toml").write_text(f"percentiles = {LEVELS}\n{survey}")
    with contextlib.redirect_stdout(io.StringIO()):
        status = command(f"run --config survey.toml --threshold {threshold} -o out.fits".split())
    assert status == 0
    return adb.read_catalog("out.fits")


def ranks(table, name, truth, rng):
    """Where each truth lies in its posterior. No source at all lies anywhere in that share."""
    columns = [f"{name}_p{level:g}".replace(".", "p") for level in LEVELS]
    quantiles = np.column_stack([table[column].to_value(u.mJy) for column in columns])
    found = np.array([np.interp(t, q, LEVELS) for t, q in zip(truth, quantiles, strict=True)]) / 100
    none = np.array([np.interp(1e-9, q, LEVELS) for q in quantiles]) / 100
    return np.where(truth > 0, found, none * rng.random(len(truth)))


def score(table, sources, rng):
    """For each band, its column's name, and each row's S/N and the rank of its truth."""
    ra, dec, flux = sources
    flux = flux.reshape(len(ra), -1)
    radius = float(re.search(r"within (\S+) arcsec", table.meta["DBBAND1"])[1])
    match = brightest_near(table, ra, dec, flux[:, 0], radius)
    truth = np.where(match[:, None] >= 0, flux[match], 0)
    ends = [""] if flux.shape[1] == 1 else ["_a", "_b"]
    return {
        end: np.array([table["snr"], ranks(table, "flux_deboosted" + end, true, rng)])
        for end, true in zip(ends, truth.T, strict=True)
    }


def report(name, threshold, snr, rank):
    for low, high in ((threshold, np.inf), (threshold, threshold + 1), (threshold + 1, np.inf)):
        chosen = np.sort(rank[(snr >= low) & (snr < high) & np.isfinite(rank)])
        size = len(chosen)
        excess = chosen - np.arange(size) / size
        print(
            f"{name:16}{f'{low:g} to {high:g}':12}{size:7}"
            f"{100 * np.mean(abs(chosen - 0.5) <= 0.34):9.1f}"
            f"{max(excess.max(), 1 / size - excess.min()):7.3f}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--fields", type=int, default=3, help="how many of each case to make")
    arguments = parser.parse_args()
    print(f"{'case':16}{'S/N':12}sources coverage     KS")
    for case in arguments.cases or CASES:
        scores = []
        for rng in map(np.random.default_rng, range(10, 10 + arguments.fields)):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                survey, threshold, sources = CASES[case](rng)
                scores.append(score(run(survey, threshold), sources, rng))
        for end in scores[0]:
            report(case + end, threshold, *np.hstack([each[end] for each in scores]))


if __name__ == "__main__":
    main()
