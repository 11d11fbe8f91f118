import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from astro_deboost import DeboostWarning
from astro_deboost.io._formats import read_table_file
from astro_deboost.io.text._decode import read_text


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "table.txt"

    def read(text, **options):
        path.write_bytes(text.encode())
        return read_table_file(path, **options)

    return read


def cells(table):
    return {name: table[name].tolist() for name in table.colnames}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 2.5\n3 4.5\n", {"col1": [1, 3], "col2": [2.5, 4.5]}),
        ("Counts at 850 microns\n1 2.5\n3 4.5\n", {"col1": [1, 3], "col2": [2.5, 4.5]}),
        ("# area = 2 deg\n1 2.5\n", {"col1": [1], "col2": [2.5]}),
        ("# desc: a@@int b@@float\n# the end\n1 2.5\n", {"a": [1], "b": [2.5]}),
        ("flux\n2.5\n3.5\n", {"flux": [2.5, 3.5]}),
        ("flux\n2,5\n3,25\n", {"flux": [2.5, 3.25]}),
        ("a b\n1,5 2,25\n3,5 4\n", {"a": [1.5, 3.5], "b": [2.25, 4.0]}),
        ("a,b\n", {"a": [], "b": []}),
        ("id,150,220\n1,2.5,3\n2,4,5\n", {"id": [1, 2], "150": [2.5, 4], "220": [3, 5]}),
        (",a\n0,2.5\n1,3.5\n", {"col1": [0, 1], "a": [2.5, 3.5]}),
        ("id,a\n001,1D0x\n002,b\n", {"id": ["001", "002"], "a": ["1D0x", "b"]}),
        ("id,a\n1.1,1.5D+01\n1.10,\u22122\n", {"id": ["1.1", "1.10"], "a": [15, -2]}),
        ("n,a\n1_2,1\n3_4,2\n", {"n": ["1_2", "3_4"], "a": [1, 2]}),
        (f"n,a\n{10**20},1\n", {"n": [str(10**20)], "a": [1]}),
        ("a,b\n******,--\n1.5,2\n,n/a\n", {"a": [None, 1.5, None], "b": [None, 2, None]}),
        ("a,b\n1.5,2\n#N/A,3\n#2.5,4\n", {"a": [1.5, None], "b": [2, 3]}),
        ('a;b\n"x;\ny ""z""";1.234,5\n', {"a": ['x;\ny "z"'], "b": [1234.5]}),
        ('a,b\n"1,234.5",1\n"2,000",2\n', {"a": [1234.5, 2000], "b": [1, 2]}),
        ("a;refs\n1.5;1,2\n2.5;3\n", {"a": [1.5, 2.5], "refs": ["1,2", "3"]}),
        ('n a\n"NGC 1" 2.5 # odd\nx 3\n', {"n": ["NGC 1", "x"], "a": [2.5, 3]}),
        ("my name\ta\nNGC 1\t2.5\nNGC 2\t3\n", {"my name": ["NGC 1", "NGC 2"], "a": [2.5, 3]}),
        ("ra,a\n1 2 3,2.5\n4 5 6,3\n", {"ra": ["1 2 3", "4 5 6"], "a": [2.5, 3]}),
        (
            "a,b,note\n1,2,x\n3,4\n5,6,y\n",
            {"a": [1, 3, 5], "b": [2, 4, 6], "note": ["x", None, "y"]},
        ),
        ("a,b\n1,2\na,b\n3,4\n", {"a": [1, 3], "b": [2, 4]}),
        ("| a | b |\n|---|---|\n| 1 | 2 |\n", {"a": [1], "b": [2]}),
        ("a,b\n-,-\n1,2\n", {"a": [1], "b": [2]}),
        ("```csv\nid,b\n1.0,2\n```\n", {"id": [1], "b": [2]}),
        ('a,b\n1,"x\ny"\n2,z\n', {"a": [1, 2], "b": ["x\ny", "z"]}),
        ("a,b\n1,True\n2,false\n", {"a": [1, 2], "b": [True, False]}),
    ],
)
def test_forms(read, text, expected):
    assert cells(read(text)) == expected


@pytest.mark.parametrize(
    "header",
    ["S [mJy] N", "S(mJy) N", "S N\nmJy -", "# S N\n# [mJy] [-]", "A title\nS N\nmJy ---"],
)
def test_units_in_the_header(read, header):
    table = read(header + "\n1.5 2\n")
    assert cells(table) == {"S": [1.5], "N": [2]}
    assert (table["S"].unit, table["N"].unit) == ("mJy", None)


@pytest.mark.parametrize("bad", ["2,3.5", "2,3,5,0.4", "2"])
@pytest.mark.parametrize("place", [0, 1, 3])
def test_a_ragged_row_is_masked_and_the_rest_are_kept(read, bad, place):
    rows = ["1,1.5,0.1", "3,2.5,0.2", "4,3.5,0.3"]
    rows.insert(place, bad)
    with pytest.warns(DeboostWarning, match=rf"\({place + 2}\) do not have 3 cells"):
        table = read("\n".join(["id,flux,err", *rows]))
    assert table["id"][place] == 2
    assert table["flux"].mask.tolist() == [row == place for row in range(4)]
    assert table["flux"].compressed().tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize("junk", ["%&!", "no data here at all"])
def test_a_line_of_junk_alone_does_not_end_the_table(read, junk):
    with pytest.warns(DeboostWarning, match="masked"):
        assert read(f"a b\n1 2\n{junk}\n3 4\n5 6\n")["b"].tolist() == [2, None, 4, 6]


@pytest.mark.parametrize(
    "second",
    ["%&!\n# z n\n7 8\n", "\nz n\n7 8\n", "Another table here\nz n\n7 8\n", "Next\n7 8 9\n1 2 3\n"],
)
def test_a_second_table_is_left_out(read, second):
    with pytest.warns(DeboostWarning, match="another table"):
        assert cells(read("a b\n1 2\n3 4\n5 6\n" + second)) == {"a": [1, 3, 5], "b": [2, 4, 6]}


def test_a_comma_that_could_mean_either_needs_to_be_told(read):
    text = "id;flux\n1;1,234\n2;12,500\n"
    with pytest.raises(ValueError, match=r"'flux' holds '1,234'.*decimal="):
        read(text)
    assert read(text, decimal=",")["flux"].tolist() == [1.234, 12.5]
    assert read(text, decimal=".")["flux"].tolist() == [1234, 12500]
    assert read(text + "3;0,125\n")["flux"].tolist() == [1.234, 12.5, 0.125]
    with pytest.raises(ValueError, match=r"'1\.234'"):
        read("a;b\n1,5;1.234\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("id,flux,err\n1,2,5,0,3\n2,3,5,0,4\n", "3 names, but its rows have 5"),
        ("PK\x03\x04", "Save the table as CSV"),
        ("a\x00\x00\x01b", "not a text file"),
    ],
)
def test_unreadable_files(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_repeated_names_are_reported(read):
    with pytest.warns(DeboostWarning, match="two columns are named 'a'"):
        assert read("a,a\n1,2\n").colnames == ["a", "a_1"]


@given(
    st.lists(st.tuples(*3 * [st.floats(allow_nan=False)]), min_size=1, max_size=5),
    st.sampled_from([",", ";", "\t", "  ", " | ", ", "]),
)
def test_any_floats_come_back_exactly(read, rows, delimiter):
    lines = [delimiter.join(map(str, row)) for row in ["abc", *rows]]
    np.testing.assert_array_equal(read("\n".join(lines)).as_array().tolist(), rows)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]
)
def test_decoding(tmp_path, encoding):
    path = tmp_path / "survey.toml"
    path.write_bytes('unit = "\u00b5Jy"\r\nname = "B\u00e9th"\r'.encode(encoding))
    assert read_text(path) == 'unit = "\u00b5Jy"\nname = "B\u00e9th"\n'


def test_other_code_pages_and_stray_bytes(tmp_path):
    path, name = tmp_path / "a.csv", "\u0417\u0432\u0435\u0437\u0434\u0430"
    path.write_bytes(f"name,a\n{name},1\n".encode("cp1251"))
    with pytest.warns(DeboostWarning, match="encoding"):
        assert read_table_file(path)["a"] == [1]
    assert read_table_file(path, encoding="cp1251")["name"] == [name]
    path.write_bytes(name.encode() + b"\xe9")
    assert read_text(path) == name + "\u00e9"


def test_a_spreadsheet_s_total_is_no_source(read):
    with pytest.warns(DeboostWarning, match="'Total'"):
        assert cells(read("id,a\n1,2\n2,3\nTotal,5\n")) == {"id": [1, 2], "a": [2, 3]}
