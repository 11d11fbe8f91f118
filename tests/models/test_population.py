import dataclasses
import pickle

import astropy.units as u
import pytest
from astropy.modeling import models

import astro_deboost as adb
from astro_deboost._support._units import to_ghz

COUNTS = adb.published_counts("geach2017")
INDEX = adb.GaussianIndex(2.7, 0.3)


def test_wavelength_or_frequency():
    for reference in (2 * u.mm, 149896.229 * u.MHz):
        population = adb.Population("dusty", COUNTS, INDEX, reference=reference)
        assert to_ghz(population.reference) == pytest.approx(149.896229)


def test_frozen_copies_that_pickle():
    counts, index = COUNTS.copy(), [INDEX.copy(), adb.UniformIndex(-3, 5)]
    priors = [
        adb.Population("dusty", counts, index, reference=850 * u.um),
        adb.DetectionBandPrior({"850": counts}, index),
    ]
    before = repr(priors)
    counts.slope, index[0].mean = 1.0, 0.0
    index.pop()
    assert "slope=1.5" in before
    assert repr(pickle.loads(pickle.dumps(priors))) == before
    for prior in priors:
        assert isinstance(prior.index, tuple)
        with pytest.raises(dataclasses.FrozenInstanceError):
            prior.index = INDEX
        assert dataclasses.replace(prior, index=INDEX).index.mean == 2.7
    with pytest.raises(TypeError):
        priors[1].counts["450"] = counts


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"name": 3}, TypeError, "string"),
        ({"name": " "}, ValueError, "blank"),
        ({"counts": "geach2017"}, TypeError, "population 'dusty': counts must be"),
        ({"index": 2.7}, TypeError, "GaussianIndex"),
        ({"index": models.Gaussian1D()}, TypeError, "TabulatedIndex"),
        ({"index": []}, ValueError, "empty"),
        ({"index": [adb.MultivariateGaussianIndex([1], [[1]])]}, TypeError, "on its own"),
        ({"reference": 850}, u.UnitsError, "wavelength or a frequency"),
        ({"reference": 850 * u.K}, u.UnitsError, "wavelength or a frequency"),
        ({"reference": 0 * u.um}, ValueError, "positive"),
    ],
)
def test_bad_population(change, error, message):
    good = {"name": "dusty", "counts": COUNTS, "index": INDEX, "reference": 850 * u.um}
    with pytest.raises(error, match=message):
        adb.Population(**good | change)


@pytest.mark.parametrize(
    ("counts", "error", "message"),
    [
        (COUNTS, TypeError, "map band names"),
        ({}, ValueError, "empty"),
        ({150: COUNTS}, TypeError, "string"),
        ({"a": adb.published_counts("fujimoto2023", s_min=0)}, ValueError, "band 'a'.*diverges"),
    ],
)
def test_bad_detection_band_prior(counts, error, message):
    with pytest.raises(error, match=message):
        adb.DetectionBandPrior(counts, INDEX)
