"""``astro-deboost run``."""

import sys
from argparse import Namespace
from pathlib import Path

import astropy.units as u
from astropy.table import QTable

from astro_deboost._support._parallel import announced
from astro_deboost.io._storable import printable
from astro_deboost.io._write import output_format, write_catalog
from astro_deboost.pipeline._record import recorded_explanation
from astro_deboost.plot._figures import new_figure

from ._map_products import check_names, write_products
from ._report import write_report
from .setup._settings import Setting, solid_angle
from .setup._setup import load_survey


def run(arguments: Namespace) -> None:
    """Deboost a catalogue, or find the sources in maps and deboost them."""
    check_output(arguments)
    check_names(arguments)
    area = read_area(arguments)
    if arguments.report is not None:
        if Path(arguments.report).suffix.lower() != ".pdf":
            Setting(arguments.report, "--report").expected("a name that ends in .pdf")
        new_figure()  # to find out now whether matplotlib is missing
    elif area is not None:
        raise ValueError("--area is for the number counts in the report: give --report too.")

    setup = load_survey(arguments)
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
    if setup.search is not None:
        for path in write_products(setup.search.found.maps, table, arguments):
            print(f"Wrote {path}.", file=sys.stdout if arguments.output else sys.stderr)
    if arguments.report is not None:
        with announced("Drawing the report"):
            write_report(setup, table, arguments.report, area, overwrite=arguments.overwrite)
        print(f"Wrote {arguments.report}.")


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
