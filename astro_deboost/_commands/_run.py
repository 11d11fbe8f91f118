"""``astro-deboost run``."""

import sys
import warnings
from argparse import Namespace
from pathlib import Path

import astropy.units as u
from astropy.table import QTable

from astro_deboost._support._parallel import announced
from astro_deboost.io._storable import printable
from astro_deboost.io._write import output_format, write_catalog
from astro_deboost.maps.search._tail import ABOUT_THE_COUNTS
from astro_deboost.pipeline._record import recorded_explanation
from astro_deboost.plot._figures import new_figure

from ._counts_file import reserve_counts_file, write_counts
from ._fit_counts import BandFit, fit_own_counts
from ._map_products import check_names, write_products
from ._report import write_report
from .setup._settings import Setting, solid_angle
from .setup._setup import load_survey


def run(arguments: Namespace) -> None:
    """Deboost a catalogue, or find the sources in maps and deboost them."""
    _free_the_input(arguments)
    check_output(arguments)
    counts_file = reserve_counts_file(arguments)
    check_names(arguments)
    area = read_area(arguments)
    if arguments.report is not None:
        if Path(arguments.report).suffix.lower() != ".pdf":
            Setting(arguments.report, "--report").expected("a name that ends in .pdf")
        new_figure()  # to find out now whether matplotlib is missing
    elif area is not None and counts_file is None:
        raise ValueError("--area is for number counts: give --report too, or --fit-counts.")

    fits: list[BandFit] = []
    with warnings.catch_warnings():
        if counts_file is not None:
            warnings.filterwarnings("ignore", ABOUT_THE_COUNTS)
        setup = load_survey(arguments)
    if counts_file is not None:
        setup, fits = fit_own_counts(setup, area, arguments.threshold)
    with announced("Deboosting"):
        table = setup.debooster(setup.sources, overwrite=arguments.overwrite)
    explanation = "\n".join(map(printable, recorded_explanation(table.meta)))
    if (
        arguments.output is None
    ):  # The table has standard output to itself, so that it can be piped.
        print_table(table)
        sys.stdout.flush()
        print(explanation, file=sys.stderr)
    else:
        print(explanation)
        write_catalog(table, arguments.output, overwrite=arguments.overwrite)
        print(f"Wrote {arguments.output}: {len(table)} row{'s' * (len(table) != 1)}.")
    aside = sys.stdout if arguments.output else sys.stderr
    if counts_file is not None:
        fitted = {each.name: each.fit.counts for each in fits}
        write_counts(fitted, counts_file, overwrite=arguments.overwrite)
        print(f"Wrote {counts_file}: {'; '.join(map(str, fits))}.", file=aside)
    if setup.search is not None:
        for path in write_products(setup.search.found.maps, table, arguments):
            print(f"Wrote {path}.", file=aside)
    if arguments.report is not None:
        with announced("Drawing the report"):
            write_report(setup, table, arguments.report, area, fits, overwrite=arguments.overwrite)
        print(f"Wrote {arguments.report}.")


def _free_the_input(arguments: Namespace) -> None:
    """``--fit-counts`` may have taken the map or catalogue that follows it for its own file."""
    name = arguments.fit_counts
    if name and arguments.file is None and Path(name).suffix.lower() not in (".toml", ".asdf"):
        arguments.file, arguments.fit_counts = name, ""


def check_output(arguments: Namespace) -> None:
    """Refuse, before any work, a table that could not be saved."""
    if arguments.output is not None:
        output_format(arguments.output)


def read_area(arguments: Namespace) -> u.Quantity | None:
    if arguments.area is None:
        return None
    setting = Setting(arguments.area, "--area")
    area = solid_angle(setting)
    return area if 0 < area.value < float("inf") else setting.expected("positive")


def print_table(table: QTable) -> None:
    shown = table.copy(copy_data=False)
    for name in str(table.meta.get("DBCOLS", "")).split(","):
        if name in shown.colnames and shown[name].dtype.kind == "f":
            shown[name].info.format = ".6g"
    print("\n".join(map(printable, shown.pformat(max_lines=-1, max_width=-1))))
