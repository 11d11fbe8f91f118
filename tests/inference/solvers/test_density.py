"""Several bands together: reference values, symmetry and linear propagation."""

import dataclasses

import astropy.units as u
import numpy as np
import pytest
from inference.cases import (
    COLUMNS,
    DUST,
    FLAT,
    RATIO,
    assert_intervals,
    pixel_bands,
)
from numpy.testing import assert_allclose
from surveys import (
    PIXEL,
    interval,
    radio,
    reference,
    spt_like,
    two_bands,
    weighted_interval,
)

import astro_deboost as adb


@pytest.mark.filterwarnings("ignore:.*1 with a spectrum that the prior does not describe")
@pytest.mark.parametrize("row", reference("two_band"), ids=lambda row: str(list(row)[:4]))
def test_reference_percentiles_in_two_bands(row):
    prior = adb.DetectionBandPrior({"2mm": spt_like()}, FLAT if row["index"] == "uniform" else DUST)
    correlation = [[1, row["correlation"]], [row["correlation"], 1]]
    debooster = adb.Debooster(two_bands(), prior, noise_correlation=correlation)
    table = debooster([[row["measured_2mm"], row["measured_1p4mm"]]] * u.mJy)
    expected = np.reshape(list(row)[4:13], (3, 3))
    for name, percentiles, scale in zip(COLUMNS, expected, (1.4, 3.4, 1), strict=True):
        assert_allclose(interval(table, name)[0], percentiles, rtol=0, atol=0.02 * scale)
    assert table["p_alpha_above"][0] == pytest.approx(row["p_alpha_above"], abs=0.005)
    assert table["spectral_class"][0] == ("dust" if row["p_alpha_above"] > 0.5 else "synchrotron")


@pytest.mark.parametrize("free", [False, True])
def test_band_order_spectral_unit_and_flux_unit_change_nothing(free):
    frequencies, noise = [95, 150, 220], [2.0, 1.4, 3.4]
    flux = np.array([[3, 7, 14], [20, 12, 9], [1, 6, -2], [2, 4, 25]]) * u.mJy
    index = [adb.GaussianIndex(0, 2), FLAT] if free else FLAT
    counts = {str(f): spt_like().scaled((f / 150) ** 2) for f in frequencies}
    bands = pixel_bands(frequencies, noise, "instrumental")
    first = adb.Debooster(bands, adb.DetectionBandPrior(counts, index))(flux)
    bands = [
        adb.Band(b.name, b.spectral.to(u.mm, u.spectral()), beam=PIXEL, noise=b.noise.to(u.Jy))
        for b in bands[::-1]
    ]
    prior = adb.DetectionBandPrior(counts, index[::-1] if free else index)
    second = adb.Debooster(bands, prior)(flux[:, ::-1].to(u.Jy))
    for name in (f"flux_deboosted_{f}" for f in frequencies):
        assert_allclose(interval(first, name), interval(second, name), rtol=1e-4)
    assert_allclose(first["p_alpha_above"], second["p_alpha_above"], atol=1e-5)
    assert list(first["detection_band"]) == ["150", "95", "150", "220"]


@pytest.mark.parametrize("calibration", [0.0, 1e-4])
@pytest.mark.parametrize(("bands", "free"), [(2, False), (3, False), (3, True), (7, True)])
def test_widths_at_1000_sigma_follow_linear_propagation(bands, free, calibration):
    frequency = np.array([95, 150, 220, 280, 350, 450, 545][:bands])
    flux, noise = 2000 * (frequency / 95) ** 1.2, np.linspace(2, 6, bands)
    correlation, fractional = 0.3 + 0.7 * np.eye(bands), calibration * (1 + np.eye(bands))
    table = adb.Debooster(
        pixel_bands(frequency, noise),
        adb.DetectionBandPrior(
            {"95": spt_like(s_max=1e6 * u.mJy)}, [FLAT] * (bands - 1) if free else FLAT
        ),
        noise_correlation=correlation,
        calibration=fractional,
    )([flux] * u.mJy)

    steps = np.log(frequency[1:] / frequency[:-1])
    levers = np.tri(bands, bands - 1, -1) * steps if free else np.log(frequency / 95)[:, None]
    design = np.column_stack([np.ones(bands), levers])
    in_logs = correlation * np.outer(noise / flux, noise / flux) + fractional
    covariance = np.linalg.inv(design.T @ np.linalg.inv(in_logs) @ design)
    errors = [
        *flux * np.sqrt(np.diag(design @ covariance @ design.T)),
        *np.sqrt(np.diag(covariance))[1:],
    ]
    names = [name for name in table.colnames if name + "_p16" in table.colnames]
    widths = [np.ptp(interval(table, name)) / 2 / 0.99446 for name in names]
    assert_allclose(widths, errors, rtol=0.02)


@pytest.mark.parametrize("missing", [0, 1])
def test_a_missing_band_is_predicted(missing):
    flux = np.ma.masked_array([[9.0, 24.0]], [[missing == 0, missing == 1]])
    sources = {"flux_2mm": flux[:, 0], "flux_1p4mm": flux[:, 1]}
    bands = [dataclasses.replace(band, flux_unit="mJy") for band in two_bands()]
    population = [adb.Population("all", radio(), DUST, reference=2 * u.mm)]
    with pytest.warns(adb.DeboostWarning, match="1 with a band missing"):
        table = adb.Debooster(bands, population, detection_band="2mm")(sources)
    assert table["deboost_flags"][0] == adb.Flag.MISSING_BAND
    assert table["detection_band"][0] == bands[1 - missing].name

    grid, alpha = np.geomspace(1, 30, 1500)[:, None], np.linspace(1, 4.4, 401)
    values = (grid, grid * RATIO**alpha, alpha)
    misfit = ((9 - values[0]) / 1.4 if missing else (24 - values[1]) / 3.4) ** 2
    weights = grid**-1.05 * DUST(alpha) * np.exp(-misfit / 2)
    assert_intervals(
        table, {c: weighted_interval(v, weights) for c, v in zip(COLUMNS, values, strict=True)}
    )
