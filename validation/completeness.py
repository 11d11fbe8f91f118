"""Is completeness the fraction that is detected? Mock surveys, searched by photutils.

python validation/completeness.py [SURVEY ...] [--tiles 40]
"""

import argparse
from functools import partial

import astropy.units as u
import numpy as np
from photutils.detection import find_peaks

import astro_deboost as adb

SNR = np.array([1, 2, 2.5, 3, 3.5, 4, 4.5, 5, 6, 7, 9, 12, 20, 1000])  # of the true flux
FEWEST = 500  # sources in a bin that is judged


def beam(fwhm, pixel, matched=True):
    plain = adb.Beam.gaussian(fwhm * u.arcsec)
    return (plain.matched() if matched else plain).sampled(pixel * u.arcsec)


def rising(centre, side=1024):
    """A noise map that rises by a factor of three from its middle."""
    offset = np.linspace(-1, 1, side)
    return centre * (1 + offset**2 + offset[:, None] ** 2)


SCUBA, SPIRE = adb.published_counts("geach2017"), adb.published_counts("glenn2010_250")
RADIO = adb.published_counts("hopkins2003", s_min=5 * u.uJy, s_max=0.1 * u.Jy)
CLEANED = {"mean_subtracted": False}
# name: counts, beam, noise, threshold, and the sky's keywords
SURVEYS = {
    "scuba2": (SCUBA, beam(14.8, 2.96), 1.2 * u.mJy, 3.5, {}),
    "scuba2-uneven": (SCUBA, beam(14.8, 2.96), rising(0.6 * u.mJy), 4, {}),
    "scuba2-deep": (SCUBA, beam(14.8, 2.96), 0.3 * u.mJy, 4, {}),
    "spire": (SPIRE, beam(18, 6, matched=False), 2 * u.mJy, 4, {}),
    "spire-clustered": (
        *(SPIRE, beam(18, 6, matched=False), 2 * u.mJy, 4),
        {"clustering": adb.PowerLawClustering(0.03, 1 * u.arcmin, 0.8)},
    ),
    "radio": (RADIO, beam(6, 1.5, matched=False), 15 * u.uJy, 5, CLEANED),
    "radio-resolved": (
        *(RADIO, beam(6, 1.5, matched=False), 15 * u.uJy, 5),
        CLEANED | {"sizes": adb.LogNormalSizes(2.4 * u.arcsec, 0.5)},
    ),
    "pixels": (SCUBA, adb.Beam.pixel(500 * u.arcsec**2), 1 * u.mJy, 3, {}),
}


def detected(limit, faintest, has_peaks, tile):
    """The true fluxes, and whether each source is the brightest near some detection."""
    image = tile.maps["band"].to_value(u.mJy)
    if has_peaks:
        # The tile wraps round, so a margin from the far side lets all of it be searched.
        padded = (np.pad(np.broadcast_to(a, image.shape), 2, "wrap") for a in (image, limit))
        peaks = find_peaks(*padded, border_width=2)
        x, y = peaks["x_peak"] - 2, peaks["y_peak"] - 2
    else:
        y, x = np.nonzero(image > limit)
    matched = tile.match({"x_peak": x, "y_peak": y})
    truth = tile.truth[tile.truth["flux"] > faintest]
    ours, theirs = (
        table[f"{prefix}x"] + 1e4 * table[f"{prefix}y"] + 1j * table[f"{prefix}flux"].value
        for table, prefix in ((truth, ""), (matched, "true_"))
    )
    return truth["flux"].to_value(u.mJy), np.isin(ours, theirs)


def check(name, tiles):
    counts, response, noise, threshold, sky = SURVEYS[name]
    band = adb.Band("band", None, beam=response, noise=noise)
    structure = {key: value for key, value in sky.items() if key != "mean_subtracted"}
    total = np.hypot(noise, adb.confusion_noise(counts, response, noise=noise, **structure))
    edges = SNR * np.median(total).to(u.mJy)
    one = adb.simulate(band, counts, **sky, area=1e3 * u.deg**2)
    survey = adb.simulate(band, counts, **sky, area=0.999 * tiles * one.area / len(one), rng=5)
    search = partial(detected, threshold * total.to_value(u.mJy), edges[0], name != "pixels")
    flux, found = map(np.concatenate, zip(*survey.map(search, progress=False), strict=True))
    chance = adb.completeness(adb.Debooster(band, counts, **sky), flux * u.mJy, snr_min=threshold)
    number, ours, theirs = (
        np.histogram(flux, edges.value, weights=w)[0] for w in (None, chance, 1.0 * found)
    )
    judged = number >= FEWEST
    ours, theirs = ours[judged] / number[judged], theirs[judged] / number[judged]
    error = np.sqrt(ours * (1 - ours) / number[judged])
    worst = np.abs(ours - theirs).argmax()
    print(
        f"{name}, {survey.area:.3g}, S/N above {threshold}: at worst "
        f"{100 * (ours - theirs)[worst]:+.1f} +- {100 * error[worst]:.1f} points"
    )
    rows = {"true S/N from": SNR[:-1][judged], "detected, %": 100 * theirs}
    for label, values in (rows | {"ours less that": 100 * (ours - theirs)}).items():
        print(f"  {label:15}", *(f"{value:5.1f}" for value in values), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("surveys", nargs="*", metavar="SURVEY", help=", ".join(SURVEYS))
    parser.add_argument("--tiles", type=int, default=40, help="of about a million pixels each")
    options = parser.parse_args()
    for name in options.surveys or SURVEYS:
        check(name, options.tiles)


if __name__ == "__main__":
    main()
