"""Random tables through every format, and damaged ones through the readers of text."""

import random
import runpy
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from hypothesis import given, settings
from hypothesis import strategies as st

from astro_deboost import read_catalog

FUZZER = Path(__file__).parents[2] / "validation" / "fuzz_readers.py"
ROWS = st.lists(
    st.tuples(
        st.integers(0, 2**63 - 1),
        st.from_regex(r"J[0-9]{4}[+-][0-9]{2}( [AB])?", fullmatch=True),
        st.none() | st.integers(-(10**6), 10**6).map(lambda n: n / 1000),
    ),
    min_size=1,
    max_size=4,
)


def by_astropy(format):
    def write(path, rows, unit):
        ids, names, fluxes = zip(*rows, strict=True)
        mask = [flux is None for flux in fluxes]
        flux = MaskedColumn([flux or 0.0 for flux in fluxes], mask=mask, unit=unit)
        Table({"id": ids, "name": names, "S": flux}).write(path, format=format, overwrite=True)

    return write


def by_template(head, row, null, foot=""):
    def write(path, rows, unit):
        body = "".join(row.format(i, name, null if s is None else str(s)) for i, name, s in rows)
        path.write_text(head.replace("UNIT", unit) + body + foot)

    return write


WRITERS = {
    **{name: by_astropy(name) for name in ("fits", "votable")},
    **{name: by_astropy(f"ascii.{name}") for name in ("ecsv", "ipac", "latex", "aastex")},
    "csv": by_template("id,name,S [UNIT]\n", "{},{},{}\n", "NA"),
    "aas": by_template(
        "Table 1\nid\tname\tS\t\n\t\t(UNIT)\t\n", "{}\t{}\t{}\t\n", "cdots", "Note."
    ),
    "vizier": by_template("#RESOURCE=a\nid|name|S\n | |UNIT\n--|--|-\n", "{}|{}|{}\n", " "),
    "selavy": by_template(
        f"#{'id':>20}{'name':>14}{'S':>12}   comment\n#{'--':>20}{'':23}[UNIT]\n",
        "{:>21}{:>14}{:>12}          \n",
        "",
    ),
    "mrt": by_template(
        "Title: T\n========\nByte-by-byte Description of file: t\n--------\nBytes\n--------\n"
        " 1-19 I19 --- id Id\n21-30 A10 --- name Name\n32-40 F9.3 UNIT S Flux\n--------\n",
        "{:>19} {:<10} {:>9}\n",
        "---",
    ),
}


@pytest.mark.parametrize("format", WRITERS)
@settings(max_examples=10)
@given(rows=ROWS, unit=st.sampled_from(["Jy", "mJy", "uJy"]))
def test_a_table_comes_back_from_every_format(tmp_path_factory, contents, format, rows, unit):
    path = tmp_path_factory.getbasetemp() / "any_format"
    WRITERS[format](path, rows, unit)
    table = read_catalog(path)
    found, (ids, names, fluxes) = contents(table), map(list, zip(*rows, strict=True))
    assert (table.colnames[:3], found["id"], found["name"]) == (["id", "name", "S"], ids, names)
    np.testing.assert_array_equal(np.array(found["S"], float), np.array(fluxes, float))
    assert table["S"].unit == u.Unit(unit)


def test_damaged_text_gives_a_table_or_a_clear_error(tmp_path):
    fuzzer = runpy.run_path(str(FUZZER))
    path, rng, outcomes = tmp_path / "case.txt", random.Random(0), set()
    for name, sample in fuzzer["SAMPLES"].items():
        path.write_bytes(sample.encode())
        assert fuzzer["outcome"](path) == "table", name
    for _ in range(200):
        path.write_bytes(fuzzer["damaged"](rng, 300).encode())
        outcomes.add(fuzzer["outcome"](path))
    assert outcomes == {"table", "refused"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#  1 NUMBER Row\n#  999999999 FLAGS F\n1 2\n", "at most 10000"),
        ("\\begin{tabular}{c} a & \\multicolumn{999999999}{c}{b} \\end{tabular}", "at most 10000"),
        ("n,a\n" + "x" * 10_000 + ",1\n" + "y,2\n" * 1000, "far longer"),
    ],
    ids=["sextractor", "latex", "csv"],
)
def test_small_files_that_would_fill_the_memory(read_catalog_text, text, message):
    with pytest.raises(ValueError, match=message):
        read_catalog_text(text)
