import astropy.units as u
import pytest

from astro_deboost import DeboostWarning

DELUXE = r"""
\documentclass{aastex631}
\begin{deluxetable*}{lccc}[t]
\tablecaption{Sources at 850\,$\mu$m \label{tab:a}}
\tablehead{\colhead{Name} & \colhead{R.A.} & \multicolumn{2}{c}{SCUBA-2} \\ \cline{3-4}
  & & \colhead{$S_{850\,\mu{\rm m}}$\tablenotemark{a}} & \colhead{rms} \\
  & \colhead{(h m s)} & \colhead{(mJy)} & \colhead{($\mu$Jy\,beam$^{-1}$)} \\
  \colhead{(1)} & \colhead{(2)} & \colhead{(3)} & \colhead{(4)}}
\startdata
\cutinhead{North}
J1234$+$5678 & 12 34 00.1 & $6.0^{+1.2}_{-0.8}$\tablenotemark{b} & 900 \\ % 7 & 8 \\
% J0 & 1 & 2 & 3 \\
A\&B & 12 35 00.2 &
   $<$3.6 & \nodata \\[2pt] \hline
\multicolumn{4}{c}{South} \\
C\_1 & \ldots & $-$0.5 $\pm$ 1.0
\enddata
\tablenotetext{a}{Peak, with 5\% errors.}
\end{deluxetable*}
"""


def test_deluxetable(read_catalog_text, contents):
    table, flux = read_catalog_text(DELUXE), "SCUBA-2 S_850um"
    assert contents(table) == {
        "Name": ["J1234+5678", "A&B", "C_1"],
        "R.A.": ["12 34 00.1", "12 35 00.2", "..."],
        flux: [6.0, 3.6, -0.5],
        f"e_{flux}": [0.8, None, 1.0],
        f"E_{flux}": [1.2, None, 1.0],
        f"l_{flux}": ["", "<", ""],
        f"n_{flux}": ["b", "", ""],
        "SCUBA-2 rms": [900, None, None],
    }
    assert table[flux].unit == table[f"E_{flux}"].unit == u.mJy
    assert (table["SCUBA-2 rms"].unit, table["R.A."].unit) == (u.uJy / u.beam, None)
    assert {"Sources at 850 um", "a: Peak, with 5% errors.", "South"} < set(table.meta["comments"])


def tabular(columns, *rows, name="tabular"):
    return f"\\begin{{{name}}}{{{columns}}}\n" + " \\\\\n".join(rows) + f"\n\\end{{{name}}}\n"


SPANNED = r"n & \multicolumn{2}{c}{S [mJy]}"


@pytest.mark.parametrize(
    "text",
    [
        tabular("lr@{$\\pm$}l", SPANNED, "a & 6.0 & 1.2", r"b & \multicolumn{2}{c}{$<3.6$}"),
        tabular("lrl", SPANNED, r"a & 6.0 & $\pm$ 1.2", "b & $<$ & 3.6"),
        tabular("lrcl", SPANNED.replace("2", "3"), r"a & 6.0 & $\pm$ & 1.2", "b & $<3.6$ & &"),
        tabular("lc", r"\toprule n & \makecell{S \\ (mJy)}", r"\midrule a & 6.0(12)", "b & <3.6"),
        tabular(
            "lc",
            r"n & \begin{tabular}{c}S\\(mJy)\end{tabular}",
            r"a & \textbf{6.0}~$\pm$~1.2",
            r"b & $\leq 3.6$",
        ),
        tabular(
            "lc",
            *(r"\caption{T}", "n & S", " & mJy", r"\endfirsthead n & S", r"\endhead & continued"),
            *(r"\endfoot a & $6.0\pm1.2$", "b & $<3.6$"),
            name="longtable",
        ),
        tabular("lc", "n & S (mJy)", "a & 6.0 (1.2)")
        + r"\caption{Continued.}"
        + tabular("lc", "n & S (mJy)", "b & <3.6"),
        "n & S (mJy) \\\\\na & $6.0\\pm1.2$ \\\\\nb & $<3.6$ \\\\\n",
    ],
)
def test_ways_to_set_one_table(read_catalog_text, contents, text):
    table = read_catalog_text(text)
    expected = {"n": ["a", "b"], "S": [6, 3.6], "e_S": [1.2, None], "l_S": ["", "<"]}
    assert (contents(table), table["S"].unit) == (expected, u.mJy)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (["n & 250", "& (mJy)", "a & 6"], {"n": ["a"], "250": [6]}),
        (["n & 250", r"\hline a & 6", "b & 7"], {"n": ["a", "b"], "250": [6, 7]}),
        (["a & 6", "b & 7"], {"col1": ["a", "b"], "col2": [6, 7]}),
        (["n & S", r"a & \ldots", "b & --7"], {"n": ["a", "b"], "S": [None, -7]}),
        (["n & S", r"\hline a & --", "b & 7"], {"n": ["a", "b"], "S": [None, 7]}),
        (["n & S", r"\hline a & blend", "b & 7"], {"n": ["a", "b"], "S": ["blend", "7"]}),
        (["n & S", "(1) & (2)", "a & 6"], {"n": ["a"], "S": [6]}),
    ],
)
def test_where_the_heading_ends(read_catalog_text, contents, rows, expected):
    assert contents(read_catalog_text(tabular("lc", *rows))) == expected


def test_numbers_aligned_on_their_point(read_catalog_text):
    text = tabular("*{1}{l}r@{.}l", SPANNED, "a & 6 & 25", "b & 12 & 5")
    assert read_catalog_text(text)["S"].value.tolist() == [6.25, 12.5]


def test_several_tables_and_bad_rows(read_catalog_text):
    text = tabular("lc", "n & S", "a & 1") + tabular("lc", "n & S", "a & 2", "b & 3 & 4", "c & 5")
    with pytest.warns(DeboostWarning, match="several tables"):
        assert read_catalog_text(text)["S"] == [1]
    with pytest.warns(DeboostWarning, match="masked"):
        assert read_catalog_text(text, hdu=1)["S"].tolist() == [2, None, 5]
    with pytest.raises(ValueError, match="cut short"):
        read_catalog_text(DELUXE[:500])
    with pytest.raises(ValueError, match="never closed"):
        read_catalog_text(tabular("lc", "n & S", "a & {1"))
