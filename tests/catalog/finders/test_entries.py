"""Each finder's table, with the columns and the values that the tool gives a source of 20 mJy."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable, Table, hstack, vstack
from routes import ONE_JANSKY, bare, made, read

from astro_deboost import Flag
from astro_deboost.catalog._index import TableIndex
from astro_deboost.catalog.columns._origins import origins
from astro_deboost.catalog.finders import FINDERS

PER_BEAM, AREA = u.mJy / u.beam, np.pi / (4 * np.log(2)) * 4**2


def table(**columns):
    return QTable({name: np.atleast_1d(value) for name, value in columns.items()})


def radio(peak, error, total, total_error, rms, **others):
    """The fit's errors differ from the map's rms, which is 1."""
    values = {peak: 20 * PER_BEAM, error: 0.5 * PER_BEAM, rms: 1 * PER_BEAM}
    return table(**values, **{total: 23 * u.mJy, total_error: 2 * u.mJy}, **others)


RADIO = {
    "PyBDSF": radio("Peak_flux", "E_Peak_flux", "Total_flux", "E_Total_flux", "Isl_rms"),
    "Aegean": radio("peak_flux", "err_peak_flux", "int_flux", "err_int_flux", "local_rms"),
    "Selavy": radio("flux_peak", "flux_peak_err", "flux_int", "flux_int_err", "rms_image"),
}
SEXTRACTOR = table(
    NUMBER=1, FLUX_MAX=20 * u.ct, FLUX_AUTO=0.99 * 20 * AREA * u.ct, FLUX_ISO=300 * u.ct, FLAGS=2
)
SEP = table(npix=30, thresh=3.0, cflux=290.0, flux=300.0, cpeak=17.0, peak=20.0, flag=1)


def affixed(given, form):
    return QTable({form.format(name): given[name] for name in given.colnames})


@pytest.mark.parametrize("form", ["{}", "low_{}", "{}_2", "t1.{}", "{}_144MHz"])
@pytest.mark.parametrize("name", RADIO)
def test_a_radio_finder_gives_its_peak_and_the_rms_of_the_map(name, form):
    found = read(affixed(RADIO[name], form), noise=None)
    assert (found.flux.item(), found.noise.item()) == (20, 1)
    assert found.bands[0].noise_is_total
    assert name in found.notes[0].sentences[0]


@pytest.mark.parametrize("name", RADIO)
def test_a_fits_error_and_an_integrated_flux_are_doubted(name):
    _, error, rms, total, _ = RADIO[name].colnames
    assert f"noise={rms!r}" in read(RADIO[name], noise=error, doubts=True).doubts[0]
    assert "integrated flux" in read(RADIO[name], flux=total, noise=None, doubts=True).doubts[0]
    found = read(RADIO[name], flux_kind="integrated", noise=None)
    assert (found.flux.item(), found.noise.item()) == (23, 2)
    assert not read(RADIO[name], noise=None, noise_kind="instrumental").bands[0].noise_is_total


def test_a_cross_match_of_two_finders_whose_names_differ_only_in_case():
    aegean = RADIO["Aegean"].copy()
    aegean["local_rms"] *= 2
    both = hstack([RADIO["PyBDSF"], aegean])
    with pytest.raises(ValueError, match="several columns"):
        read(both)
    assert read(both, flux="Peak_flux", noise=None).noise == 1
    assert read(both, flux="peak_flux", noise=None).noise == 2


def test_sextractor_and_sep():
    for given in (SEXTRACTOR, SEP):
        found = read(given, flux_unit="mJy/beam")
        assert (found.flux.item(), found.flags.item()) == (20, 0)
    found = read(SEXTRACTOR, flux="FLUX_AUTO", flux_unit="mJy/beam")
    assert found.flux.item() == pytest.approx(20, rel=0.01)
    with pytest.raises(u.UnitsError, match="flux_unit"):
        read(SEXTRACTOR)
    for given, name in ((SEXTRACTOR, "FLUX_ISO"), (SEP, "flux"), (SEP, "cpeak")):
        with pytest.raises(ValueError, match=r"not a point source's flux.*flux_kind"):
            read(given, flux=name, flux_unit="mJy/beam")


@pytest.mark.parametrize(
    ("given", "column", "good", "bad"),
    [
        (RADIO["Aegean"], "flags", [0, 4, 5, 64], [2, 16, 32]),
        (RADIO["Selavy"], "fit_is_estimate", [0], [1]),
        (RADIO["PyBDSF"], "Source_id", [0], [-1]),
        (SEXTRACTOR, "FLAGS", [0, 1, 3], [4, 8, 18]),
        (SEP, "flag", [0, 1], [2, 8]),
    ],
)
def test_flags_for_a_bad_measurement_and_not_for_a_blend(given, column, good, bad):
    rows = vstack([given] * len(good + bad))
    rows[column] = good + bad
    found = read(rows, flux_unit="mJy/beam")
    assert (found.flags & Flag.FINDER != 0).tolist() == [False] * len(good) + [True] * len(bad)
    assert np.isfinite(found.flux).all()


def test_a_sum_is_known_under_another_name():
    fits, sums = made("prf").copy(), made("aperture").copy()
    fits["S"], sums["aperture_sum_bkgsub"] = (
        fits["flux_fit"].to(PER_BEAM),
        sums["aperture_sum"] * 0.999,
    )
    assert read(fits, flux="S", noise="flux_err").flux.item() == ONE_JANSKY
    assert (
        read(sums, flux="aperture_sum_bkgsub", noise="aperture_sum_err").flux.item() == ONE_JANSKY
    )
    assert read(made("aperture stats")["id", "sum"]).flux.item() == ONE_JANSKY


def test_a_flux_that_the_user_made_from_a_sum_is_left_alone():
    for maker, name in (("prf", "flux_fit"), ("dao", "flux")):
        given = made(maker).copy()
        given["flux_a"] = given["S"] = 1 * u.Jy
        assert read(given).flux == read(given, flux="S").flux == 1000
        given[f"{name}_corrected"] = 1 * u.Jy
        assert read(given, flux=f"{name}_corrected", doubts=name == "flux_fit").flux == 1000


@pytest.mark.parametrize(
    ("maker", "column", "kind"),
    [
        ("prf", "flux_fit", "psf"),
        ("aperture", "aperture_sum", "aperture"),
        ("catalog", "kron_flux", "sum"),
    ],
)
def test_a_renamed_sum_is_doubted_until_flux_kind_settles_it(maker, column, kind):
    given = made(maker).copy()
    given.rename_column(column, "S")
    assert "flux_kind" in read(given, flux="S", doubts=True).doubts[0]
    assert read(given, flux="S", flux_kind=kind, noise=None).flux.item() == ONE_JANSKY
    assert read(given, flux="S", flux_kind="peak").flux.item() > 10_000


def test_a_sum_that_the_user_has_changed_is_doubted():
    for maker, name in (("prf", "flux_fit"), ("aperture", "aperture_sum")):
        given = made(maker).copy()
        given["flux"] = given[name] / 0.83 - 0.1 * given[name].unit
        assert f"times {name!r}" in read(given, flux="flux", doubts=True).doubts[0]
    calibrated = made("aperture")["id",]
    calibrated["flux"] = 1 * u.Jy
    assert "metadata" in read(calibrated, doubts=True).doubts[0]
    assert read(calibrated, flux_kind="peak").flux == 1000


def test_a_fit_that_was_turned_into_a_flux_in_place_is_not_silently_divided_again():
    given = made("prf").copy()
    given["flux_fit"] /= AREA
    given["flux_err"] /= AREA
    found = read(given, doubts=None)
    assert "flux_kind" in "".join(found.doubts) or found.flux.item() == ONE_JANSKY


def test_a_renamed_peak_is_still_its_finders():
    given = made("dao").copy()
    given.rename_column("peak", "S")
    assert "DAOStarFinder" in read(given, flux="S").notes[0].sentences[0]


def test_columns_of_one_name_and_two_meanings():
    stacked = vstack([Table(made("dao")), Table(made("iraf"))], metadata_conflicts="silent")
    with pytest.raises(ValueError, match=r"DAOStarFinder or of.*IRAFStarFinder.*flux_kind"):
        read(stacked)
    few = bare(made("dao"))[[*made("dao").colnames[:3], "peak", "flux"]]
    assert read(few, doubts=True).columns == ("peak",)
    assert "as a sum of pixels" in read(few["peak", "flux"], doubts=True).doubts[0]


@pytest.mark.parametrize(
    ("description", "doubt"),
    [("Peak flux", ""), ("Integrated flux density", "integrated"), ("Deboosted flux", "already")],
)
def test_a_published_column_is_known_by_its_description(description, doubt):
    given = table(S=8 * u.mJy)
    given["S"].info.description = description
    assert doubt in "".join(read(given, flux="S", doubts=bool(doubt)).doubts)


@pytest.mark.parametrize("finder", FINDERS, ids=lambda finder: finder.name)
def test_every_entry_is_found_from_its_own_columns(finder):
    words = [word for word in finder.marks[0].split() if not word.startswith(("-", "@"))]
    key, flux = next(iter(finder.fluxes.items()))
    given = table(**dict.fromkeys([*words, key], 1.0))
    given.meta = {word[1:]: "" for word in finder.marks[0].split() if word.startswith("@")}
    assert origins(TableIndex(given), key)[0].finder.fluxes[key] == flux
