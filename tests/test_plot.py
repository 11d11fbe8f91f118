import dataclasses
import io
import sys
from functools import partial
from itertools import pairwise

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from surveys import PIXEL, radio, spt_like, two_bands

import astro_deboost as adb
from astro_deboost import plot
from astro_deboost._commands import _report
from astro_deboost.plot._figures import new_figure, plain

PAIR = [[7.0, 18.0], [14.0, 20.0], [8.0, -2.0], [8.0, np.nan]] * u.mJy


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def one_band():
    band = adb.Band("a", None, beam=PIXEL, noise=[1.0, 1.4, 2.0] * u.mJy, noise_kind="total")
    return adb.Debooster(band, spt_like(), likelihood="gaussian")


@pytest.fixture(scope="module")
def joint():
    prior = adb.DetectionBandPrior({"2mm": spt_like()}, adb.UniformIndex(-3, 5))
    return adb.Debooster(two_bands(), prior)


def line(ax, label):
    (found,) = (each for each in ax.lines if each.get_label() == label)
    return np.array(found.get_xdata(), float), np.array(found.get_ydata(), float)


def inside_contours(ax, points):
    """The fraction of the points within each contour, from the lowest up."""
    return [path.contains_points(points).mean() for path in ax.collections[-1].get_paths()]


def test_the_posterior_is_the_prior_times_the_likelihood(one_band, ax):
    assert plot.posterior(one_band, [0.1, 0.007, 0.1] * u.Jy, 1, ax=ax) is ax
    flux, density = line(ax, "posterior")
    prior, likelihood = line(ax, "prior")[1], line(ax, "likelihood")[1]
    gaussian = np.exp(-0.5 * ((flux - 0.007) / 0.0014) ** 2)
    assert_allclose(likelihood, density.max() * gaussian / gaussian.max(), rtol=1e-6)
    product = prior * likelihood / np.trapezoid(prior * likelihood, flux)
    smooth = (flux > 0.0005) & (flux < 0.01)  # where a cell's average is its central value
    assert_allclose(density[smooth], product[smooth], rtol=0.02)
    assert_allclose(line(ax, "measured")[0], 0.007)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Flux [Jy]", "Probability density [1 / Jy]")


@pytest.mark.parametrize("flux", [-5.0, 900.0])
def test_the_posterior_of_an_extreme_source_is_in_view(one_band, ax, flux):
    x, density = line(plot.posterior(one_band, [flux, 1, 1] * u.mJy, ax=ax), "posterior")
    assert np.trapezoid(density, x) == pytest.approx(1, abs=0.1)


def test_flux_contours_enclose_their_probability(joint, ax):
    plot.flux_flux(joint, PAIR, 1, bands=("1p4mm", "2mm"), ax=ax)
    draws = joint.sample(PAIR[1:2], 4000, rng=0)["S_max"].values[0, ::-1].T
    assert_allclose(inside_contours(ax, draws), [0.95, 0.68], atol=0.025)
    assert_allclose(line(ax, "measured"), [[20], [14]])
    assert ax.get_xlabel() == "Flux in band 1p4mm [mJy]"


def test_index_contours_enclose_their_probability(joint, ax):
    plot.flux_alpha(joint, PAIR, 1, levels=[0.5], ax=ax)
    draws = joint.sample(PAIR[1:2], 4000, rng=0)
    points = np.column_stack([draws["S_max"][0, 0], draws["alpha"][0]])
    assert_allclose(inside_contours(ax, points), [0.5], atol=0.025)
    assert_allclose(line(ax, "measured"), [[14], [np.log(20 / 14) / np.log(2 / 1.4)]])


@pytest.mark.parametrize(("draw", "row"), [(plot.flux_alpha, 2), (plot.flux_flux, 3)])
def test_half_a_measurement_is_a_line(joint, ax, draw, row):
    assert_allclose(line(draw(joint, PAIR, row, ax=ax), "measured")[0], [8, 8])


def test_boosting(one_band, ax):
    flux = [4.5, np.nan, 40] * u.mJy
    with pytest.warns(adb.DeboostWarning):
        table = one_band(flux)
    snr, ratio = plot.boosting(one_band, table, ax=ax).lines[0].get_data()
    assert_allclose(snr, [4.5, 20])
    assert_allclose(ratio, (flux / table["flux_deboosted"])[[0, 2]].value)


def test_counts_that_equal_their_model_lie_on_it(ax):
    edges = [4, 9, 16, 25, 36] * u.mJy
    dnds = radio()(np.sqrt(edges[1:] * edges[:-1])).to("1 / (Jy sr)") * [np.nan, 1, 1, 0]
    table = QTable({"group": ["total"] * 4, "flux_low": edges[:-1], "flux_high": edges[1:]})
    table.update({"dnds": dnds, "dnds_p16": dnds / 2, "dnds_p84": dnds * 2, "dnds_raw": dnds})
    plot.counts(table, radio(), euclidean=True, ax=ax)
    flux, height = line(ax, "deboosted")
    assert_allclose(flux, [12, 20])
    assert_allclose(height, 8e3 * flux**-2.05 * (flux / 1e3) ** 2.5 * (180 / np.pi) ** 2)
    assert_allclose(np.interp(flux, *line(ax, "model")), height, rtol=1e-4)
    with pytest.raises(ValueError, match="no group 'dust'"):
        plot.counts(table, group="dust", ax=ax)


def test_coverage_and_a_new_figure(joint):
    import matplotlib.pyplot as plt

    table = adb.validate(joint, area=15 * u.deg**2, snr_bins=(3, 4, 9), rng=0)
    ax = plot.coverage(table)
    plt.close(ax.figure)
    drawn = [bars.lines[0].get_ydata() for bars in ax.containers]
    assert_allclose(np.concatenate(drawn).astype(float), 100 * table["coverage"])


def test_names_stay_plain_text(ax):
    name = r"$\nonsense{$"
    first, second = two_bands()
    prior = adb.DetectionBandPrior({name: spt_like()}, adb.UniformIndex(-3, 5))
    debooster = adb.Debooster([dataclasses.replace(first, name=name), second], prior)
    plot.posterior(debooster, PAIR, ax=ax).figure.draw_without_rendering()
    assert "nonsense" in ax.get_xlabel()


def test_refusals(one_band, joint, ax, monkeypatch):
    flux = [5, np.nan, 6] * u.mJy
    with pytest.raises(ValueError, match="Row 1 has no posterior"):
        plot.posterior(one_band, flux, 1, ax=ax)
    with pytest.raises(IndexError, match="has 3 rows"):
        plot.posterior(one_band, flux, 3, ax=ax)
    with pytest.raises(ValueError, match="two or more bands"):
        plot.flux_alpha(one_band, flux, ax=ax)
    with pytest.raises(ValueError, match="levels must be probabilities"):
        plot.flux_flux(joint, PAIR, levels=(68, 95), ax=ax)
    with pytest.raises(ValueError, match="result of validate"):
        plot.coverage(QTable({"a": [1]}), ax=ax)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="plot extra"):
        plot.posterior(one_band, flux)


def test_a_name_is_drawn_as_it_was_typed():
    from matplotlib import rc_context

    figure = new_figure()
    label = figure.text(0, 0, plain("$\\frac{$ 5%_\x07\udc80"))
    figure.savefig(io.BytesIO(), format="pdf")  # Mathematics or a missing glyph would fail here.
    assert label.get_text() == r"\$\frac{\$ 5%_\x07\udc80"
    with rc_context({"text.usetex": True}):
        assert plain(r"\input{a}_5%") == r"\textbackslash{}input\{a\}\_5\%"


def test_the_spectrum_shows_the_table_and_the_prior(ax):
    microns, noise = [500, 250, 350, 850], 2 * u.mJy
    bands = [
        adb.Band(str(m), m * u.um, beam=PIXEL, noise=noise, noise_kind="total") for m in microns
    ]
    spectra = adb.TemplateSpectra(microns * u.um, [1, 2, 1.6, 0.2], scatter=0.1)
    prior = adb.DetectionBandPrior({"500": radio()}, spectra)
    debooster, sources = adb.Debooster(bands, prior), [[20, 45, np.nan, -1]] * u.mJy
    assert plot.spectrum(debooster, sources, ax=ax) is ax
    with pytest.warns(adb.DeboostWarning):
        table = debooster(sources)
    measured, deboosted = (container[0].get_ydata() for container in ax.containers)
    assert list(measured) == [20, 45]
    assert_allclose(line(ax, "2 sigma limit")[1], 4)
    assert_allclose(
        deboosted.astype(float), [table[f"flux_deboosted_{m}"][0].value for m in microns]
    )
    x, y = ax.collections[1].get_paths()[0].vertices.T
    expected = 2 * deboosted[0] * np.exp(0.1 * np.sqrt(2) * np.array([-1, 1]))
    assert_allclose(np.unique(y[x == 250]), expected, rtol=0.01)
    assert ax.get_xlabel() == "Wavelength [um]"


@pytest.mark.parametrize("jansky", [1.8e-4, 2.3e-4, 1.0])
def test_the_labels_of_fluxes_in_jansky_stay_apart(jansky):
    noise = min(jansky / 6, 3e-5) * u.Jy
    band = adb.Band("a", None, beam=1 * u.arcsec, noise=noise)
    counts = adb.published_counts("hopkins2003", s_min=1 * u.uJy)
    panel = partial(
        plot.posterior, adb.Debooster(band, counts, likelihood="gaussian"), [jansky] * u.Jy
    )
    figure = _report._page("Example sources", [panel] * 3)
    figure.draw_without_rendering()
    ax = figure.axes[0]
    low, high = ax.get_xlim()
    shown = [each for each in ax.get_xticklabels() if low <= each.get_position()[0] <= high]
    boxes = [each.get_window_extent() for each in shown]
    assert len(boxes) >= 3
    assert all(right.x0 - left.x1 > left.height for left, right in pairwise(boxes))
