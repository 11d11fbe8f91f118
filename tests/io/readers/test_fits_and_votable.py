import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

from astro_deboost import read_catalog
from astro_deboost.io._read import as_table


@pytest.mark.parametrize(
    ("scaling", "expected"),
    [
        ({}, [700, None, 100]),
        ({"TSCAL1": 0.5}, [350, None, 50]),
        ({"TZERO1": 32067.0, "TSCAL1": 1.0}, [32767, None, 32167]),
        ({"TZERO1": 32768}, [33468, None, 32868]),
    ],
)
def test_a_binary_null_is_the_stored_integer(tmp_path, contents, scaling, expected):
    hdu = fits.BinTableHDU.from_columns(
        [fits.Column("S", "I", null=32767, array=[700, 32767, 100])]
    )
    hdu.writeto(tmp_path / "a.fits")
    raw = (tmp_path / "a.fits").read_bytes()
    hdu.header.update(scaling)
    (tmp_path / "a.fits").write_bytes(raw[:2880] + hdu.header.tostring().encode() + raw[5760:])
    assert contents(read_catalog(tmp_path / "a.fits")) == {"S": expected}


@pytest.mark.parametrize("form", ["I6", "F6.1"])
@pytest.mark.parametrize(
    ("null", "cell"), [(None, ""), (" ", ""), ("-1", "-1"), ("NULL", "NULL"), (None, "***")]
)
def test_nulls_in_an_ascii_table(tmp_path, contents, form, null, cell):
    path = tmp_path / "a.fits"
    hdu = fits.TableHDU.from_columns([fits.Column("S", form, unit="mJy", array=[6, 77, 0])])
    assert contents(as_table(hdu)) == {"S": [6, 77, 0]}
    if null is not None:
        hdu.header["TNULL1"] = null
    hdu.writeto(path)
    raw = path.read_bytes()
    path.write_bytes(raw[:5766] + cell.rjust(6).encode() + raw[5772:])
    assert contents(read_catalog(path)) == {"S": [6, None, 0]}
    with fits.open(path) as hdus:
        assert contents(as_table(hdus[1])) == {"S": [6, None, 0]}
    assert read_catalog(path)["S"].unit == u.mJy


def test_ldac_and_what_headers_say(tmp_path):
    image = fits.Header({"NAXIS": 2, "BUNIT": "Jy/beam", "SEXBKGND": 0.5, "OBJECT": "image"})
    cards = np.array([[str(card) for card in image.cards] + ["END".ljust(80)]])
    column = fits.Column("Field Header Card", "400A", dim="(80,5)", array=cards)
    objects = fits.BinTableHDU.from_columns(
        [fits.Column(name, "E", array=[1.0]) for name in "AB"], name="LDAC_OBJECTS"
    )
    objects.header.comments["TTYPE1"] = "Peak flux"
    objects.header.update(TCOMM2="Sum", TUCD2="phot.flux", OBJECT="table")
    first = fits.PrimaryHDU(header=fits.Header({"TELESCOP": "JCMT"}))
    head = fits.BinTableHDU.from_columns([column], name="LDAC_IMHEAD")
    fits.HDUList([first, head, objects]).writeto(tmp_path / "a.cat")
    table = read_catalog(tmp_path / "a.cat")
    assert (table["A"].description, table["B"].description) == ("Peak flux", "Sum")
    assert table["B"].meta == {"ucd": "phot.flux"}
    expected = {"BUNIT": "Jy/beam", "SEXBKGND": 0.5, "TELESCOP": "JCMT", "OBJECT": "table"}
    assert expected.items() < table.meta.items()
    assert "NAXIS" not in table.meta


@pytest.mark.parametrize("version", ["1.2", "1.4"])
@pytest.mark.parametrize("unit", ["[mJy]", "log(mJy)"])
def test_votable(read_catalog_text, contents, version, unit):
    table = read_catalog_text(
        f'<VOTABLE version="{version}"><DESCRIPTION>VizieR</DESCRIPTION><RESOURCE>'
        '<PARAM name="cut" datatype="float" value="5"/><TABLE>'
        '<FIELD name="id" datatype="long" unit=""/>'
        f'<FIELD name="S" datatype="double" unit="{unit}" ucd="phot.flux">'
        "<DESCRIPTION>Peak</DESCRIPTION></FIELD><DATA><TABLEDATA>"
        f"<TR><TD>{2**60 + 1}</TD><TD>2</TD></TR><TR><TD/><TD>1</TD></TR>"
        "</TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>"
    )
    assert contents(table) == {"id": [2**60 + 1, None], "S": [2, 1]}
    assert table["S"].unit == u.dex(u.mJy)
    assert (table["S"].info.description, table["S"].info.meta["ucd"]) == ("Peak", "phot.flux")
    assert (table.meta["cut"], table.meta["comments"]) == (5, ["VizieR"])
