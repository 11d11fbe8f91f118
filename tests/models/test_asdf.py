from pathlib import Path

import asdf
import astropy.units as u
import numpy as np
import pytest
from astropy.modeling import models
from astropy.modeling.fitting import Covariance
from numpy.testing import assert_allclose

import astro_deboost as adb
from astro_deboost.models.counts._algebra import varied
from astro_deboost.models.counts._curve import counts_curve

DNDS = 1 / (u.mJy * u.deg**2)
# Written once from `one_of_each`, and never again: every release must read it.
VERSION_1 = Path(__file__).parent / "version_1.asdf"
# Likewise, from `many_parameters`.
VERSION_1_MANY = Path(__file__).parent / "version_1_many_parameters.asdf"


def one_of_each():
    radio = adb.PowerLawCounts(
        8 * DNDS, 1 * u.mJy, 2.05, s_min=0.01 * u.mJy, name="radio", bounds={"slope": (2, None)}
    )
    schechter = adb.SchechterCounts(7180 / u.deg**2, 0.25 * u.mJy, 1.5, meta={"field": "south"})
    knee = adb.DoublePowerLawCounts(3e6 / u.sr, 0.004 * u.Jy, 1.5, 3.5, fixed={"s0": True})
    table = adb.TabulatedCounts([1, 10, 100] * u.mJy, [1000, 1, 0.01] * DNDS, 2)
    indices = [
        adb.UniformIndex(-3, 5),
        adb.GaussianIndex(2.7, 0.3),
        adb.TabulatedIndex([0, 1, 3], [0, 1, 0]),
        adb.FluxDependentIndex([1, 100] * u.mJy, [0, 1], [[1, 0], [0, 1]]),
    ]
    counts = {
        "150": schechter + radio + knee,
        "220": varied(table, amplitude=3, slope=0.5, pivot=2 * u.mJy).scaled(2),
    }
    joint = adb.MultivariateGaussianIndex([2, 3], [[1, 0.5], [0.5, 1]])
    geach = adb.published_counts("geach2017")
    return {
        "population": adb.Population("dusty", geach, indices, reference=850 * u.um),
        "paper": adb.DetectionBandPrior(counts, joint),
    }


def many_parameters():
    spline = adb.SplineCounts([1, 10] * u.mJy, [1000, 1] * DNDS)
    spline.cov_matrix = Covariance(np.array([[400, -1], [-1, 0.01]]), ["dnds0", "dnds1"])
    return {"spline": spline, "polynomial": adb.published_counts("hopkins2003")}


def test_stored_splines_and_polynomials_come_back():
    with asdf.open(VERSION_1_MANY) as file:
        spline, polynomial = file["spline"], file["polynomial"]
    assert repr([spline, polynomial]) == repr(list(many_parameters().values()))
    assert_allclose(spline(2 * u.mJy).to_value(DNDS), 125)
    assert_allclose(spline.stds.stds, [20, 0.1])
    assert_allclose(polynomial(1 * u.mJy).to_value("1 / (Jy sr)"), 10 ** (0.859 + 7.5))
    assert polynomial.citation == "Hopkins et al. 2003"


def round_trip(tree, path):
    asdf.AsdfFile(tree).write_to(path)
    with asdf.open(path) as file:
        return {key: file[key] for key in tree}


@pytest.mark.parametrize("stored", [True, False], ids=["version 1", "written now"])
def test_priors_come_back(stored, tmp_path):
    expected = one_of_each()
    if not stored:
        asdf.AsdfFile(expected).write_to(tmp_path / "now.asdf")
    with asdf.open(VERSION_1 if stored else tmp_path / "now.asdf") as file:
        population, paper = file["population"], file["paper"]

    assert repr([population, paper]) == repr(list(expected.values()))
    assert population.counts.wavelength == 850 * u.um
    assert population.index[3](0.25, 1 * u.mJy) == pytest.approx(1.5)
    assert_allclose(paper.counts["220"](20 * u.mJy).to_value(DNDS), 2 * 3 * 5**-0.5 / 2)
    total = paper.counts["150"]
    assert total[0].meta == {"field": "south"}
    assert total["radio"].slope.bounds == (2, None)
    assert total.fixed == expected["paper"].counts["150"].fixed


def test_other_astropy_models_inside_ours_and_around_them(tmp_path):
    other = models.PowerLaw1D(8 * DNDS, 1 * u.mJy, 2.5)
    other.bounding_box = (1 * u.mJy, 1 * u.Jy)
    ours = adb.published_counts("geach2017")
    ours.bounding_box = (0.5 * u.mJy, 20 * u.mJy)
    tree = {"left": other + ours, "right": ours + other}
    flux = np.geomspace(0.2, 2000, 20)
    for model in round_trip(tree, tmp_path / "sums.asdf").values():
        assert_allclose(
            counts_curve(model).log_dnds(flux), counts_curve(ours + other).log_dnds(flux)
        )


def test_units_left_by_a_fit_are_stored(tmp_path):
    model = adb.SchechterCounts(3 * u.mJy / (u.Jy * u.arcmin**2), 30 * u.uJy, 1.2)
    twin = round_trip({"model": model}, tmp_path / "fit.asdf")["model"]
    assert u.allclose(twin(1 * u.uJy), model(1 * u.uJy))


def test_a_newer_version_is_refused(tmp_path):
    path = tmp_path / "newer.asdf"
    asdf.AsdfFile({"index": adb.UniformIndex(-3, 5)}).write_to(path)
    path.write_bytes(path.read_bytes().replace(b"format_version: 1", b"format_version: 3"))
    # Asdf's settings decide whether it passes on a converter's error, or makes it a warning.
    refusal = (ValueError, asdf.exceptions.AsdfConversionWarning)
    with pytest.raises(refusal, match=r"format version 3.*upgrade"), asdf.open(path):
        pass


def test_ties_are_not_dropped_in_silence(tmp_path):
    index = adb.GaussianIndex(2, 0.2, tied={"stddev": lambda model: model.mean / 10})
    with pytest.warns(adb.DeboostWarning, match="tie them again"):
        asdf.AsdfFile({"index": index}).write_to(tmp_path / "tied.asdf")
