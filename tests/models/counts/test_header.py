"""Counts files are read by their header. Each file here holds the same power law."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Column, Table
from hypothesis import given
from hypothesis import strategies as st

import astro_deboost as adb
from astro_deboost.models.counts._header import headings

S = np.array([1.0, 2, 4, 8])
N = 900 * S**-3
DNDS = 1 / (u.mJy * u.deg**2)
JY, PER_JY_SR = S / 1000, N * 1000 * (180 / np.pi) ** 2
EUCLIDEAN = PER_JY_SR * JY**2.5
UNITS = {"flux_unit": "mJy", "dnds_unit": "1/(mJy deg2)"}
JANSKY = {"flux_unit": "Jy", "dnds_unit": "1/(Jy sr)"}


def read(folder, header, columns, delimiter=",", **options):
    rows = (delimiter.join(f"{x:.12g}" for x in row) for row in zip(*columns, strict=True))
    (folder / "counts.txt").write_text("\n".join([header, *rows]), encoding="utf-8")
    return adb.TabulatedCounts.read(folder / "counts.txt", **options)


def assert_right(model):
    assert u.allclose(model(3 * u.mJy), 900 / 27 * DNDS, rtol=1e-8)


@pytest.mark.parametrize(
    ("header", "columns", "options"),
    [
        ("dnds,flux", [N, S], UNITS),
        ("N,S", [N, S], UNITS),
        ("x,y", [S, N], UNITS),
        ("bin,counts", [S, N], UNITS),
        ("S,model,N", [S, N, 7 * N], UNITS),
        ("S_max,n(S)", [S, N], UNITS),
        ("id,S850,N,dN/dS", [S + 9, S, 7 * N, N], UNITS),
        ("S,e_dNdS,dNdS", [S, N / 9, N], UNITS),
        ("S,dnds_err,dnds_lo,dnds_upper,dnds", [S, N / 9, N / 2, 2 * N, N], UNITS),
        ("flux,flux_err,dS,counts", [S, S / 9, S / 2, N], UNITS),
        ("S_lo,S_hi,S_mid,N(>S),dN/dS", [S / 2, S * 2, S, N * S / 2, N], UNITS),
        ("Flux density,Cumulative counts,Differential counts", [S, N * S / 2, N], UNITS),
        ("S,dnds,S2.5dNdS", [S, N, EUCLIDEAN], UNITS),
        ("S,dnds,S2.5dNdS", [JY, N, EUCLIDEAN], JANSKY | {"euclidean": True}),
        ("S,S2.5dNdS,dnds", [S, EUCLIDEAN, N], UNITS),
        ("S,dnds_median,dnds_other", [S, N, 2 * N], UNITS),
        ("S,S^2.5 dN/dS", [JY, EUCLIDEAN], JANSKY),
        ("S,s25dnds", [JY, EUCLIDEAN], JANSKY | {"dnds_unit": "Jy1.5/sr"}),
        ("S,dnds", [JY, EUCLIDEAN], JANSKY | {"euclidean": True}),
        ("logS,log_dnds", [np.log10(S), np.log10(N)], UNITS),
        ("ln_S,lnN", [np.log(S), np.log(N)], UNITS),
        ("logS,logN", np.log10([S, N]), UNITS | {"log_flux": True, "log_dnds": True}),
        ("# not Euclidean-normalised\nS,N", [S, N], UNITS),
        ("dnds,flux", [S, N], UNITS | {"flux_column": "dnds", "dnds_column": "flux"}),
        ("S,dnds,dnds_hi", [S, N / 2, N], UNITS | {"dnds_column": 2}),
        ("S,dN/dlogS", [S, N * S * np.log(10)], UNITS | {"dnds_unit": "deg-2"}),
        ("S [mJy],dN/dlog10S [deg^-2 dex^-1]", [S, N * S * np.log(10)], {}),
        ("S [mJy],dN/dlnS [1/deg2]", [S, N * S], {}),
        ("dN/dS [mJy^-1 deg^-2],S [mJy]", [N, S], {}),
        ("S (mJy),dN/dS (mJy\u207b\u00b9 deg\u207b\u00b2)", [S, N], {}),
        ("S (\u00b5Jy),N (per mJy per sq. deg)", [S * 1000, N], UNITS | {"flux_unit": "uJy"}),
        ("S/mJy,1/deg2/mJy", [S, N], {}),
        ("flux_mJy,dnds_mJy_deg2", [S, N], {}),
        ("S_Jy,dNdS_per_Jy_per_sr", [JY, PER_JY_SR], {}),
        ("S25 [mJy],dnds [1/(mJy deg2)]", [S, N], {}),
        ("log10(S/Jy),log10(S^2.5 dN/dS [Jy^1.5/sr])", np.log10([JY, EUCLIDEAN]), {}),
        (r"$S_\nu$ [Jy],$S^{5/2} dN/dS$ [Jy$^{3/2}$ sr$^{-1}$]", [JY, EUCLIDEAN], {}),
    ],
)
def test_headers(tmp_path, header, columns, options):
    assert_right(read(tmp_path, header, columns, **options))


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("# dN/dS [mJy^-1 deg^-2]   S [mJy]", [N, S]),
        ("# log S [Jy]  S^2.5 dN/dS [Jy^1.5 sr^-1]", [np.log10(JY), EUCLIDEAN]),
        (
            "# column 1: 1-sigma error\n# column 2: dN/dS (gal/Jy/sr), with errors above\n"
            "# column 3: flux (in Jy)",
            [N, PER_JY_SR, JY],
        ),
    ],
)
def test_headers_with_spaces(tmp_path, header, columns):
    assert_right(read(tmp_path, header, columns, " "))


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot"])
def test_units_alone_tell_the_columns_apart(tmp_path, suffix):
    table = Table({"a": N * S / u.deg**2, "b": N * DNDS, "c": S * u.mJy})
    table.write(tmp_path / f"n.{suffix}", **({"format": "votable"} if suffix == "vot" else {}))
    assert_right(adb.TabulatedCounts.read(tmp_path / f"n.{suffix}"))


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("S,N(>S)", UNITS, "cumulative.*dnds_column"),
        ("S,n_cum", UNITS | {"dnds_column": "n_cum"}, "cumulative"),
        ("S [mJy],N [deg-2]", {}, "cumulative counts and numbers in bins"),
        ("S,S^2 dN/dS", UNITS, "another power of S"),
        ("S,dN/dlogS", UNITS, "dN/dlog10 S, and is in.*per solid angle"),
        ("S,dnds_err", UNITS, "give dnds_column"),
        ("dnds,error", UNITS, "give flux_column"),
        ("S_low,S_high", UNITS, "edges of bins.*flux_column"),
        ("dnds,flux", UNITS | {"flux_column": -2}, "flux_column=-2 is column 'dnds'"),
        ("S_Jy,dnds", UNITS, "is in Jy, but flux_unit is mJy"),
        ("S [mJy],dN/dS [10^3 mJy^-1 deg^-2]", {}, "give dnds_unit"),
    ],
)
def test_refusals_name_the_remedy(tmp_path, header, options, message):
    with pytest.raises((ValueError, u.UnitsError), match=message):
        read(tmp_path, header, [S, N], **options)


def test_doubts_draw_a_warning_that_a_keyword_settles(tmp_path):
    for header, columns, units, keyword in (
        ("S,dnds_agn,dnds_sfg", [S, N, 2 * N], UNITS, {"dnds_column": "dnds_agn"}),
        ("# Euclidean-normalised counts\nS,dnds", [JY, EUCLIDEAN], JANSKY, {"euclidean": True}),
    ):
        with pytest.warns(adb.DeboostWarning, match=next(iter(keyword))):
            read(tmp_path, header, columns, **units)
        assert_right(read(tmp_path, header, columns, **units, **keyword))


WORDS = ["S", "dN/dS", "log", "mJy", "Jy", "sr", "deg", "dex", "sq", "per", "2.5", "-1", "3/2", "0"]


@given(st.lists(st.sampled_from([*WORDS, *"/ ()[]^_"]), min_size=1, max_size=9).map("".join))
def test_a_unit_found_in_any_name_is_one_of_flux_or_counts(name):
    (heading,) = headings(Table([Column([1.0], name=name)]))
    allowed = (u.Jy, DNDS.unit, u.Jy**1.5 / u.sr, u.sr**-1)
    assert heading.unit is None or heading.unit.is_equivalent(allowed)


@pytest.mark.parametrize(
    ("name", "flux", "expected"),
    [
        ("ncts850_Geach2017.data", 3.5 * u.mJy, 451 * DNDS),
        ("Bethermin_model_counts_850um.txt", None, u.Jy**-1 / u.sr),
        ("Radio_model_counts_1d4GHz.txt", None, u.Jy**1.5 / u.sr),
    ],
)
def test_public_tables_need_no_keyword(public_data, name, flux, expected):
    path = public_data / "counts" / name
    model = adb.TabulatedCounts.read(path)
    if flux is None:
        first, second = np.loadtxt(path)[40, :2]
        flux = (10**first if "Radio" in name else first) * u.Jy
        expected = second * expected / (flux**2.5 if "Radio" in name else 1)
    assert u.allclose(model(flux), expected)
