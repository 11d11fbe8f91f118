"""A finder's level, rms and fitted peaks, against the same recipes run on simulated pixels."""

from functools import cache

import numpy as np
import pytest
from astropy.stats import SigmaClip, mad_std
from photutils.background import SExtractorBackground, StdBackgroundRMS
from scipy import ndimage, optimize, stats

from astro_deboost.inference.confusion._clipping import Histogram, Statistic
from astro_deboost.inference.confusion._island_fit import IslandFit
from astro_deboost.inference.confusion._noise import Confusion
from astro_deboost.inference.confusion._reduction import Reduction, Restorer
from astro_deboost.inference.confusion._response import Response
from astro_deboost.inference.sky._counts import CountsTable

# Pixels are of one arcsec. There are DENSITY / S sources above S in each, from 0.05 to 100 mJy.
WIDTH, DENSITY, SIDE = 2.0, 0.006, 1000
FWHM = WIDTH * np.sqrt(8 * np.log(2))
RADIUS = (np.arange(2000) + 0.5) * 0.006
RESPONSE = Response(RADIUS, np.exp(-((RADIUS / WIDTH) ** 2) / 2), 2 * np.pi * RADIUS * 0.006)


def confusion(density=DENSITY):
    counts = CountsTable.from_function(lambda flux: np.log(density / flux**2), 0.05, 100.0)
    return Confusion(counts, RESPONSE)


def restorer(density=DENSITY, **steps):
    return Restorer(Reduction(**steps), confusion(density), RESPONSE, FWHM)


@cache
def image(noise):
    rng = np.random.default_rng(1)
    number = int(DENSITY * (20 - 0.01) * SIDE**2)
    flux = 1 / rng.uniform(0.01, 20, number)
    sky = np.bincount(rng.integers(SIDE**2, size=number), flux, SIDE**2).reshape(SIDE, SIDE)
    sky = ndimage.gaussian_filter(sky, WIDTH, mode="wrap", truncate=6) * 2 * np.pi * WIDTH**2
    field = ndimage.gaussian_filter(rng.standard_normal(sky.shape), WIDTH / 2**0.5, mode="wrap")
    return sky + noise * field / field.std()


def by_photutils(pixels):
    clip = SigmaClip(3, maxiters=None)
    return tuple(of(sigma_clip=clip)(pixels) for of in (SExtractorBackground, StdBackgroundRMS))


def about_the_mean(pixels):
    kept = stats.sigmaclip(pixels, 3, 3).clipped
    return kept.mean(), kept.std()


def restored(pixels):
    kept = SigmaClip(2.8, maxiters=None)(pixels, masked=False)
    return kept.mean(), kept.std() / stats.truncnorm(-2.8, 2.8).std()


def by_deviation(pixels):
    return by_photutils(pixels)[0], mad_std(pixels)


@pytest.mark.parametrize("noise", [0.3, 1.5])
@pytest.mark.parametrize(
    ("statistic", "brute_force"),
    [
        (Statistic(), by_photutils),
        (Statistic(3, "mean", "mean"), about_the_mean),
        (Statistic(2.8, level="mean", rms="restored"), restored),
        (Statistic(rms="mad"), by_deviation),
    ],
)
def test_level_and_rms_are_those_of_clipped_pixels(statistic, brute_force, noise):
    level, rms = brute_force(image(noise)[::2, ::2].ravel())
    assert image(noise).mean() - level > 0.2 * rms
    found = Histogram(confusion(), RESPONSE).measure(statistic, noise)
    assert found == pytest.approx((level, rms), abs=0.02 * rms)


def test_the_noise_and_the_level_are_recovered_from_the_rms_alone():
    level, rms = np.transpose([by_photutils(image(n)[::2, ::2]) for n in (0.3, 1.5)])
    undo = restorer(level=Statistic(), rms=Statistic())
    noise = undo.noise_levels(rms)[0]
    assert noise == pytest.approx([0.3, 1.5], abs=0.025)
    assert undo.level(noise) == pytest.approx(level, abs=0.025)
    assert undo.noise_levels(rms[:1])[0] == noise[0]


def test_an_rms_that_confusion_alone_exceeds_is_known():
    alone = by_photutils(image(0.0)[::2, ::2])[1]
    undo, rms = restorer(rms=Statistic()), np.array([0.01, 0.9, 1.1]) * alone
    assert undo.is_below_confusion(rms).tolist() == [True, True, False]
    assert (undo.noise_levels(rms)[0] > 0).all()


def test_with_no_confusion_only_the_cut_gaussian_is_left():
    def cut(std):
        return std - stats.truncnorm(-3 * std, 3 * std).std()

    undo, rms = restorer(1e-12, level=Statistic(), rms=Statistic()), np.array([1e-3, 1.0, 1e4])
    assert rms / undo.noise_levels(rms)[0] == pytest.approx(optimize.brentq(cut, 0.9, 1), rel=1e-3)
    assert undo.level(rms) / rms == pytest.approx(0, abs=1e-3)


def fitted_amplitude(data, island, row, column):
    y, x = np.nonzero(island)

    def miss(p):
        dx, dy = x - p[1], y - p[2]
        return p[0] * np.exp(-np.abs(p[3] * dx**2 + p[4] * dx * dy + p[5] * dy**2)) - data[y, x]

    start = [data[row, column], column, row, 0.5 / WIDTH**2, 0.0, 0.5 / WIDTH**2]
    return optimize.leastsq(miss, start)[0][0]


def test_shortfall_is_that_of_gaussians_fitted_to_a_map():
    level, rms = by_photutils(image(1.5)[::2, ::2])
    data = (image(1.5) - level) / rms
    labels = ndimage.label(data > 3, np.ones((3, 3)))[0]
    is_summit = (data == ndimage.maximum_filter(data, 3)) & (data > 3)
    spline, near = ndimage.spline_filter(data, 5), np.mgrid[-0.6:0.61:0.1, -0.6:0.61:0.1]
    amplitude, maximum = [], []
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        island = labels[box] == number
        summits = np.argwhere(is_summit[box] & island)
        if len(summits) == 1 and 6 < data[box][island].max() < 25 and island.sum() > 6:
            amplitude.append(fitted_amplitude(data[box], island, *summits[0]))
            at = near + (summits[0] + [box[0].start, box[1].start])[:, None, None]
            maximum.append(ndimage.map_coordinates(spline, at, order=5, prefilter=False).max())
    undo = restorer(level=Statistic(), rms=Statistic(), fit=IslandFit(3, 3))
    predicted = undo.shortfall(np.array(amplitude) * rms, np.full(len(amplitude), 1.5)) / rms
    found = np.clip(np.subtract(maximum, amplitude), -1, 1)
    assert found.mean() > 0.08
    assert predicted[0].mean() == pytest.approx(found.mean(), abs=0.03)
    assert predicted[1].mean() == pytest.approx(found.std(), rel=0.3)
