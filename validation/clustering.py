"""Do the intervals and the counts hold on a clustered sky? Raw mock maps, filtered and searched.

python validation/clustering.py [CASE ...] [--scale 0.1]
"""

import argparse
import warnings
from functools import partial

import astropy.units as u
import numpy as np
from coverage import PERCENTILES, joined, peaks, report, show_validation

import astro_deboost as adb

# name: counts, FWHM in arcsec, noise after the beam's own filter in mJy, w(1 arcmin), slope
CASES = {
    "850um-15": ("geach2017", 15, 0.5, 0.05, 0.9),
    "250um-18": ("glenn2010_250", 18, 3.0, 0.03, 0.8),
    "350um-25": ("glenn2010_350", 25, 6.0, 0.02, 0.7),
    "500um-36": ("glenn2010_500", 36, 2.5, 0.04, 0.8),
    "500um-45": ("glenn2010_500", 45, 4.0, 0.05, 0.7),
}
EDGES = [3, 4, 5, 1000]
BEAMS = 3e6  # the area, in squares of the FWHM


def study(name, is_sharpened, scale):
    published, fwhm, noise, amplitude, slope = CASES[name]
    counts = adb.published_counts(published)
    clustering = adb.PowerLawClustering(amplitude, 1 * u.arcmin, slope)
    beam, pixel = adb.Beam.gaussian(fwhm * u.arcsec), fwhm / 4 * u.arcsec
    rms = 3.01 * noise * u.mJy  # for four pixels across a Gaussian beam
    raw = adb.Band("map", None, beam=beam, noise=rms, pixel_scale=pixel)
    area = scale * BEAMS * beam.fwhm**2
    survey = adb.simulate(raw, counts, area=area, clustering=clustering, white_noise=True, rng=2)
    confusion = counts if is_sharpened else None
    apply = partial(
        adb.matched_filter, beam=beam, pixel_scale=pixel, error=rms, confusion=confusion
    )
    example = apply(survey[0].maps["map"])
    noise = np.nanmedian(example.noise)
    band = adb.Band("map", None, beam=example.beam, noise=noise, noise_kind="instrumental")
    total = np.hypot(
        noise, adb.confusion_noise(counts, example.beam, noise=noise, clustering=clustering)
    )

    def examine(tile):
        data = tile.maps["map"]
        found = peaks(apply(data - data.mean()).data, EDGES[0] * total)  # as with a real map
        return tile.match(found, radius=example.beam.fwhm / np.sqrt(2))

    sources = joined(survey.map(examine, progress=False))
    label = f"{name}, {'sharpened' if is_sharpened else 'matched'}"
    for given, note in ((clustering, ""), (None, ", ignored")):
        debooster = adb.Debooster(band, counts, clustering=given, percentiles=PERCENTILES)
        report(label + note, sources, debooster, total, EDGES)

    searched = survey.area * (1 - 50 / len(example.data)) ** 2
    edges = total * np.array([4, 5, 6.5, 9])
    debooster = adb.Debooster(band, counts, clustering=clustering)
    found = adb.number_counts(debooster, sources, bins=edges, area=searched, snr_min=3.5)
    truth = -np.diff(counts.cumulative(edges)) / np.diff(edges)
    ratios = [(found[key] / truth).to_value(u.one) for key in ("dnds", "dnds_p84")]
    text = ", ".join(f"{mid:.3f} +- {high - mid:.3f}" for mid, high in zip(*ratios, strict=True))
    print(f"{label}: counts over the truth {text}", flush=True)


def three_bands(scale):
    """SPIRE's bands with their own filters, each read at the peaks of the widest."""
    bands = [
        adb.Band(
            str(microns),
            microns * u.um,
            beam=adb.Beam.gaussian(fwhm * u.arcsec).matched().sampled(6 * u.arcsec),
            noise=3 * u.mJy,
        )
        for microns, fwhm in ((250, 18), (350, 25), (500, 36))
    ]
    index = adb.MultivariateGaussianIndex([0.0, 1.2], [[0.6, 0.4], [0.4, 0.4]])
    counts = adb.published_counts("glenn2010_500")
    prior = adb.Population("dusty", counts, index, reference=500 * u.um)
    clustering = adb.PowerLawClustering(0.04, 1 * u.arcmin, 0.8)
    debooster = adb.Debooster(bands, prior, detection_band="500", clustering=clustering)
    area = 150 * scale * u.deg**2
    show_validation("3 bands", adb.validate(debooster, area=area, snr_bins=[3, 4, 1000], rng=2))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join([*CASES, "3-bands"]))
    parser.add_argument("--scale", type=float, default=1, help="multiplies every area")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", category=adb.DeboostWarning)
    print(f"{'case':44} {'S/N':^7} {'sources':>7} {'KS':>6} {'68 %':>6} {'bias':>6}")
    for name in options.cases or [*CASES, "3-bands"]:
        if name == "3-bands":
            three_bands(options.scale)
            continue
        for is_sharpened in (False, True):
            study(name, is_sharpened, options.scale)


if __name__ == "__main__":
    main()
