"""Models with many parameters are fitted to a catalogue, by `fit_counts`."""

import astropy.units as u
import numpy as np
import pytest

import astro_deboost as adb

NOISE, AREA = 0.1 * u.mJy, 30 * u.deg**2
KNOTS = [0.3, 1, 3, 10, 100, 1000] * u.mJy
TRUTH = adb.published_counts("hopkins2003")
LIMITS = {"s_min": TRUTH.s_min, "s_max": TRUTH.s_max}
STARTS = {
    "fifth power": lambda: adb.PolynomialCounts(
        [1, 0.5, 0, 0, 0, 0], 1 * u.mJy, flux_range=[0.5, 1000] * u.mJy, **LIMITS
    ),
    "bounded cubic": lambda: adb.PolynomialCounts(
        [1, 0.5, 0, 0], 1 * u.mJy, flux_range=KNOTS[::5], bounds={"c3": (-0.05, 0)}, **LIMITS
    ),
    "spline": lambda: adb.SplineCounts(KNOTS, 2 * TRUTH(KNOTS), **LIMITS),
}


def fit(start, spectral=None):
    rng = np.random.default_rng(1)
    flux = TRUTH.sample(AREA, rng)
    flux += NOISE * rng.normal(size=flux.size)
    band = adb.Band("radio", spectral, beam=5 * u.arcsec, noise=NOISE)
    debooster = adb.Debooster(band, TRUTH.scaled(1), likelihood="gaussian")
    found = flux[flux > 5 * NOISE]
    return adb.fit_counts(
        debooster, found, area=AREA, snr_min=5 * u.one, model=start, progress=False
    )


@pytest.mark.parametrize("start", STARTS)
def test_the_true_counts_are_found_with_true_errors(start):
    model = fit(STARTS[start]())
    flux = [0.7, 1, 3, 10, 100] * u.mJy
    assert u.allclose(model(flux), TRUTH(flux), rtol=0.2)
    assert all(
        low is None or low <= getattr(model, n).value <= high
        for n, (low, high) in model.bounds.items()
    )

    # The number of sources in the catalogue is known to Poisson's precision, and no better.
    def log_number(counts):
        return np.log(counts.cumulative(0.7 * u.mJy) * AREA).value

    gradient = []
    for name in model.stds.param_names:
        nudged = model.copy()
        getattr(nudged, name).value += 1e-6 * model.stds[name]
        gradient.append((log_number(nudged) - log_number(model)) / (1e-6 * model.stds[name]))
    variance = gradient @ model.cov_matrix.cov_matrix @ gradient
    assert variance * np.exp(log_number(model)) == pytest.approx(1, abs=0.25)


def test_a_fit_has_its_bands_wavelength_and_no_citation():
    start = TRUTH.copy()
    start.c4.fixed = start.c5.fixed = start.c6.fixed = True
    model = fit(start, 3 * u.GHz)
    assert (model.name, model.citation) == ("fitted", None)
    assert u.isclose(model.wavelength, 9.993 * u.cm, rtol=1e-4)


def test_a_polynomial_with_too_many_terms_is_told_to_fix_the_highest():
    start = adb.PolynomialCounts(
        [*TRUTH.coefficients, 0, 0], 1 * u.mJy, flux_range=TRUTH.flux_range, **LIMITS
    )
    with pytest.warns(adb.DeboostWarning, match=r"hardly constrains \[('c[67]', )*'c8'\]"):
        model = fit(start)
    assert u.allclose(model(KNOTS[1:-1]), TRUTH(KNOTS[1:-1]), rtol=0.2)
