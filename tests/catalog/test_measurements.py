import astropy.units as u
import numpy as np
import pytest
from astropy.table import MaskedColumn, QTable, Table
from astropy.utils.masked import Masked
from hypothesis import assume, given
from hypothesis import strategies as st

from astro_deboost import Band, Flag
from astro_deboost.catalog._measurements import read_measurements
from astro_deboost.catalog.columns._positions import pixel_positions
from astro_deboost.instrument._band import resolve_bands


def band(name="a", **options):
    return Band(name, 2 * u.mm, beam=15 * u.arcsec, **options)


def read(sources, **options):
    return read_measurements(sources, resolve_bands([band(**options)]))


def test_bad_rows_stay_with_nan_and_a_flag():
    flux = [5, 99, np.nan, np.inf, 5, 5, 5, 5, -2]
    table = Table(
        {
            "flux": MaskedColumn(flux, mask=np.arange(9) == 1, unit="mJy"),
            "err": MaskedColumn(
                [1, 1, 1, 1, 0, -1, np.inf, 9, 1], mask=np.arange(9) == 7, unit="Jy"
            ),
        }
    )
    for sources in (table, QTable(table)):
        found = read(sources)
        assert found.flags.tolist() == [0] + 7 * [Flag.BAD_INPUT] + [0]
        np.testing.assert_array_equal(found.flux[:, 0], [5] + 7 * [np.nan] + [-2])
        np.testing.assert_array_equal(found.noise[:, 0], [1000] + 7 * [np.nan] + [1000])
        assert found.table["flux"].mask.tolist() == table["flux"].mask.tolist()


@pytest.mark.parametrize(
    "masked",
    [
        Masked([2.0, 9.0] * u.mJy, mask=[False, True]),
        np.ma.array([2.0, 9.0] * u.mJy, mask=[False, True]),
        MaskedColumn([2, 9], mask=[False, True], unit="mJy"),
    ],
)
def test_masks_on_bare_arrays(masked):
    np.testing.assert_array_equal(read(masked, noise=1 * u.mJy).flux[:, 0], [2, np.nan])
    np.testing.assert_array_equal(read([1, 1] * u.mJy, noise=masked).noise[:, 0], [2, np.nan])


def test_words_among_the_numbers():
    found = read({"flux": ["2.5", "<3", "failed", None]}, noise=1, flux_unit="mJy")
    np.testing.assert_array_equal(found.flux[:, 0], [2.5, np.nan, np.nan, np.nan])


def test_several_bands():
    bands = [band("a", noise=1 * u.mJy), band("b", noise=[1, 2, 3] * u.mJy)]
    found = read_measurements([[1, 2], [np.nan, 4], [np.nan, np.nan]] * u.Jy, resolve_bands(bands))
    assert found.flags.tolist() == [0, Flag.MISSING_BAND, Flag.BAD_INPUT]
    assert found.columns == tuple(found.table.colnames) == ("flux_a", "flux_b")
    assert found.units == (u.Jy, u.Jy)
    np.testing.assert_array_equal(found.noise, [[1, 1], [np.nan, 2], [np.nan, np.nan]])
    with pytest.raises(ValueError, match="Two bands read the column 'flux'"):
        read_measurements({"flux": [1, 2, 3] * u.Jy}, resolve_bands(bands))


def test_a_noise_map_is_read_at_the_nearest_pixel():
    noise = (1 + np.arange(6.0).reshape(2, 3)) * u.mJy
    noise[0, 1] = np.nan
    x, y = [-0.4, 1.6, -0.6, 2.6, 0, 1e300, 1, np.nan], [0, 0.7, 0, 0, 1.6, 0, 0, 0]
    found = read({"x": x, "y": y, "flux": np.ones(8) * u.mJy}, noise=noise)
    np.testing.assert_array_equal(found.noise[:, 0], [1, 6] + 6 * [np.nan])
    bad = Flag.BAD_INPUT
    assert found.flags.tolist() == [0, 0] + 4 * [bad | Flag.OFF_MAP] + [bad, bad]


def test_sextractor_counts_pixels_from_one():
    assert pixel_positions(Table({"X_IMAGE": [1.0], "Y_IMAGE": [3.0]})) == ([0], [2])


@pytest.mark.parametrize(
    ("columns", "ids", "repeats"),
    [
        ({"id": np.array([7, 3, 5], ">i4")}, [7, 3, 5], []),
        ({"Label": np.array([b"b", b"a ", b"c"])}, ["b", "a", "c"], []),
        ({"ID": [7, 3, 7]}, [0, 1, 2], [2]),
        ({"id": np.array(["a", "a", "a"], object)}, [0, 1, 2], [1, 2]),
        ({"id": MaskedColumn([1, 1, 1], mask=[False, True, True])}, [0, 1, 2], []),
        ({"id": [np.nan, np.nan, 1]}, [0, 1, 2], []),
        ({"island_id": [1, 1, 1]}, [0, 1, 2], []),
    ],
)
def test_ids(columns, ids, repeats):
    found = read({**columns, "flux": [1, 2, 3] * u.mJy}, noise=1 * u.mJy)
    assert found.ids.tolist() == ids
    assert found.ids.dtype.isnative
    assert np.flatnonzero(found.flags == Flag.DUPLICATE_ID).tolist() == repeats
    assert found.flux.ravel().tolist() == [1, 2, 3]


def test_nothing_found():
    for sources, unit in ((None, u.mJy), (QTable({"S": [] * u.Jy}), u.Jy), ([] * u.uJy, u.mJy)):
        found = read(sources, flux="S", noise="absent")
        assert found.flux.shape == found.noise.shape == (0, 1)
        assert found.units == (unit,)


def test_the_input_is_never_touched():
    table = Table({"flux": [1.0], "name": ["a"]}, units={"flux": "mJy"}, meta={"nested": {"a": 1}})
    table["flux"].description = "Peak"
    found = read(table, noise=1 * u.mJy)
    assert found.table["flux"].info.description == "Peak"
    found.table["flux"][0], found.table["name"][0] = 5 * u.mJy, "b"
    found.table.meta["nested"]["a"] = found.flux[0, 0] = 2
    assert (*table[0], table.meta) == (1, "a", {"nested": {"a": 1}})


def test_flux_unit_does_not_override_a_column_s_own():
    found = read({"flux": [1] * u.Jy, "err": [1] * u.Jy}, flux_unit="mJy")
    assert found.flux == 1000
    assert "is in Jy, which is used" in found.doubts[0]


ONE = [1.0] * u.mJy


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        ({"flux": [1.0], "err": ONE}, {}, "no unit on the column 'flux'.*--flux-unit"),
        ({"flux": ONE, "err": [1.0]}, {}, "no unit on the column 'err'"),
        ({"flux": ONE}, {}, "no error column"),
        ({"flux": ONE}, {"noise": "flux"}, "both the flux and the noise"),
        ({"S_850": ONE}, {}, "Give flux.*S_850"),
        ({"S_850": ONE}, {"flux": "S850"}, "Near matches: 'S_850'"),
        ({"flux": ONE}, {"noise": [1, 2] * u.mJy}, "2 values, for 1 sources"),
        ({"flux": ONE}, {"noise": np.ones((2, 2)) * u.mJy}, "no pixel positions"),
        ({"flux": ["1,234", "2.5"]}, {"flux_unit": "mJy"}, "Row 1 .* '1,234'"),
        ({"flux": ["bright"]}, {"flux_unit": "mJy"}, "are text"),
        ({"flux": [True]}, {"flux_unit": "mJy"}, "real numbers"),
        ({"flux": [[1, 2]] * u.mJy}, {}, "one number in each row"),
        (np.ones((4, 4)) * u.mJy, {}, "find its sources"),
        (object(), {}, "sources must be"),
    ],
)
def test_refusals(sources, options, message):
    with pytest.raises((ValueError, TypeError, u.UnitsError), match=message):
        read(sources, **options)


@given(
    st.lists(st.tuples(st.floats(width=32), st.floats(width=32)), min_size=1, max_size=8),
    st.sampled_from([u.Jy, u.uJy / u.beam]),
)
def test_each_row_is_read_alone_in_any_unit(rows, unit):
    flux, noise = np.array(rows).T
    assume(
        not np.isin(abs(flux), [99, 999, 9999, 99999, 999999]).any()
    )  # codes, in that unit alone
    together = read({"flux": flux * u.mJy, "err": noise * u.mJy})
    factor = u.mJy.to(unit if unit == u.Jy else u.uJy)
    for row in range(len(rows)):
        alone = read(flux[row] * factor * unit, noise=noise[[row]] * factor * unit)
        np.testing.assert_allclose(alone.flux[0], together.flux[row])
        np.testing.assert_allclose(alone.noise[0], together.noise[row])
        assert alone.flags[0] == together.flags[row]
