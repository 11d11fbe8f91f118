"""One source, by any route and after what users do to tables, is right or draws a remark."""

import re
import tempfile
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable, hstack, vstack
from hypothesis import event, given, settings
from hypothesis import strategies as st
from photutils import aperture, psf
from routes import KERNEL, MAKERS, ROUTES, UNIT, X, Y, fit, in_apertures, made, read

from astro_deboost import write_catalog

MAKERS |= {
    "moffat": lambda: fit(psf.MoffatPSF(alpha=3.54, beta=2.5)),
    "airy": lambda: fit(psf.AiryDiskPSF(radius=4.74)),
    "image, sum 5": lambda: fit(psf.ImagePSF(5 * KERNEL / KERNEL.sum())),
    "ellipse": lambda: in_apertures(aperture.EllipticalAperture([(X, Y)], 5, 2)),
}
EVERY_ROUTE = [
    *(route[:2] for route in ROUTES if route[0] != "aperture class"),
    *[("aperture class", "flux")] * hasattr(aperture, "AperturePhotometry"),
    *((model, "flux_fit") for model in ("moffat", "airy", "image, sum 5")),
    ("ellipse", "aperture_sum"),
    *(("dao", "flux"), ("iraf", "peak"), ("iraf", "flux"), ("catalog", "segment_flux")),
]
KEYWORD = re.compile(r"flux_kind|photometry|aperture_radius|flux_unit|[Gg]ive flux|flux=|as flux")


def measured(maker):
    table = QTable(made(maker), copy=True)
    return table[[name for name in table.colnames if not name.startswith("sky_")]]


def unchanged(table, column, other):
    return table, column


def rename_it(table, column, other):
    table.rename_column(column, "S850")
    return table, "S850"


def copy_it(table, column, other):
    table["mine"] = table[column]
    return table, "mine"


def correct_it(table, column, other):
    table["mine"] = table[column] * 1.002
    return table, "mine"


def prefix_all(table, column, other):
    table.rename_columns(table.colnames, [f"deep_{name}" for name in table.colnames])
    return table, f"deep_{column}"


def suffix_all(table, column, other):
    table.rename_columns(table.colnames, [f"{name}_850" for name in table.colnames])
    return table, f"{column}_850"


def in_capitals(table, column, other):
    table.rename_columns(table.colnames, [name.upper() for name in table.colnames])
    return table, column.upper()


def beside_another(table, column, other):
    joined = hstack([table, other], table_names=["a", "b"], metadata_conflicts="silent")
    return joined, joined.colnames[table.colnames.index(column)]


def stacked_twice(table, column, other):
    return vstack([table, table], metadata_conflicts="silent"), column


def in_millijansky(table, column, other):
    for name in table.colnames:
        if getattr(table[name], "unit", None) == UNIT:
            table[name] = table[name].to(u.mJy / u.beam)
    return table, column


RENAMINGS = [unchanged, rename_it, copy_it, correct_it, prefix_all, suffix_all, in_capitals]
OTHER_STEPS = [beside_another, stacked_twice, in_millijansky]


@settings(max_examples=250, deadline=None, derandomize=True)
@given(
    route=st.sampled_from(EVERY_ROUTE),
    other=st.sampled_from(["peaks", "dao", "catalog", "too wide", "small aperture"]),
    renaming=st.sampled_from(RENAMINGS),
    steps=st.lists(st.sampled_from(OTHER_STEPS), max_size=3, unique=True),
    suffix=st.sampled_from([None, "fits", "ecsv", "vot", "csv"]),
    order=st.integers(0, 3),
)
def test_one_source_is_never_wrong_in_silence(route, other, renaming, steps, suffix, order):
    table, column = measured(route[0]), route[1]
    for step in (*steps[:order], renaming, *steps[order:]):
        table, column = step(table, column, measured(other))
    with tempfile.TemporaryDirectory() as folder:
        sources, unit = table, table[column].unit if suffix == "csv" else None
        if suffix:
            write_catalog(table, sources := Path(folder, f"a.{suffix}"))
        try:
            found = read(sources, doubts=None, flux=column, flux_unit=unit)
            remarks = found.doubts
        except ValueError as error:
            remarks = [str(error)]
    event("a remark" if remarks else "silent")
    if remarks:
        assert KEYWORD.search(" ".join(remarks))
    else:
        assert np.ravel(found.flux) == pytest.approx(1000, rel=0.02)
