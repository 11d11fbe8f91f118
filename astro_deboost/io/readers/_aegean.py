"""The list that Aegean prints, or saves with ``--out``. Its header repeats names."""

import re

from astropy.table import Table

from astro_deboost.io.text._grid import Heading, TextOptions, build_table, report_ragged

# The names are those in Aegean's tables, and the order that of its ComponentSource.formatter.
_COLUMNS = {
    "island source": None,
    "background local_rms": "Jy/beam",
    "ra_str dec_str": None,
    "ra err_ra dec err_dec": "deg",
    "peak_flux err_peak_flux": "Jy/beam",
    "int_flux err_int_flux": "Jy",
    "a err_a b err_b": "arcsec",
    "pa err_pa": "deg",
    "flags": None,
}
_HEADINGS = [Heading(name, unit) for names, unit in _COLUMNS.items() for name in names.split()]
_HEADER = "#isl,src bkg rms RA DEC RA err DEC err Peak err S_int err a err b err pa err flags"
_ROW = re.compile(r"\s*+\((\d++),(\d++)\)(.*)\s([01]{1,32})\s*+")


def read_aegean(text: str, options: TextOptions) -> Table:
    """Read the components, with the flags as the integers that Aegean's tables hold."""
    rows: list[list[str]] = []
    comments, ragged = [], []
    for number, line in enumerate(text.split("\n"), start=1):
        if line.startswith("#isl,src") and line.split() != _HEADER.split():
            raise ValueError("its columns are not Aegean's usual ones. Save it with --table.")
        if line.startswith("#") and not rows and re.search(r"\w", line):
            comments.append(line[1:].strip())
        elif line.lstrip().startswith("("):
            match = _ROW.fullmatch(line)
            row = match and [_plain(match[1]), _plain(match[2]), *match[3].split(), _bits(match[4])]
            if not row or len(row) != len(_HEADINGS):
                row = [""] * len(_HEADINGS)
                ragged.append(number)
            rows.append(row)
    report_ragged(ragged, len(rows), len(_HEADINGS) - 1, options.source, "lines")
    return build_table(_HEADINGS, rows, comments, options)


def _plain(digits: str) -> str:
    return digits.lstrip("0") or "0"


def _bits(digits: str) -> str:
    return str(int(digits, 2))
