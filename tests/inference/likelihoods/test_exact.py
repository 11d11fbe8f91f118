"""A flux read at a fixed position: reference values and closed forms."""

import astropy.units as u
import numpy as np
import pytest
import surveys
from inference.cases import (
    WIDE,
)
from numpy.testing import assert_allclose
from surveys import (
    PIXEL,
    interval,
    reference,
)

import astro_deboost as adb


@pytest.mark.parametrize("row", reference("single_band"), ids=lambda row: str(list(row)[:5]))
def test_reference_percentiles_in_one_band(row):
    table = adb.deboost(
        row["measured"] * u.mJy,
        getattr(surveys, row["counts"])(),
        beam=PIXEL,
        noise=row["noise"] * u.mJy,
        noise_kind=row["noise_kind"],
        likelihood=row["likelihood"],
        percentiles=(2.5, 16, 84, 97.5),
    )
    found = [table[f"flux_deboosted{s}"][0].value for s in ("_p2p5", "_p16", "", "_p84", "_p97p5")]
    assert_allclose(found, list(row)[5:], rtol=0, atol=0.02 * row["noise"])


@pytest.mark.parametrize("likelihood", ["gaussian", "exact"])
def test_bright_sources_keep_their_flux_and_noise(likelihood):
    flux = np.geomspace(100, 1e5, 40) * 10
    table = adb.deboost(flux * u.mJy, WIDE, beam=PIXEL, noise=10 * u.mJy, likelihood=likelihood)
    shifted = flux - 2.05 * 100 / flux
    assert_allclose(interval(table) - shifted[:, None], [[-9.945, 0, 9.945]] * 40, atol=0.1)
    assert not table["deboost_flags"].any()


def test_the_posterior_is_a_ratio_of_two_pofds():
    """P(S_max < s | x) = exp(-mu(s)) p_s(x) / p(x), with an empty pixel counted at zero."""
    counts, noise = surveys.radio(s_min=0.3 * u.mJy).scaled(20), 8 * u.mJy
    x, cuts = [25.0] * u.mJy, [3, 7, 12, 20, 30] * u.mJy
    how = {"noise": noise, "mean_subtracted": False}
    expected = [
        np.exp(-(counts.cumulative(s) * u.arcmin**2).to_value(u.one))
        * (adb.pofd(counts, PIXEL, x, s_max=s, **how) / adb.pofd(counts, PIXEL, x, **how)).item()
        for s in cuts
    ]
    grid = np.arange(0.0, 80.0, 0.2) + 0.1
    band = adb.Band("a", None, beam=PIXEL, noise=noise)
    debooster = adb.Debooster(band, counts, mean_subtracted=False)
    density = debooster.posterior(x, np.append(-0.1, grid) * u.mJy)[0, 0].values[1:]
    empty = 1 - 0.2 * density.sum()
    found = [empty + 0.2 * density[grid < s.value].sum() for s in cuts]
    assert expected[0] > 0.3
    assert_allclose(found, expected, atol=0.003)
