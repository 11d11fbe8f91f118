"""Which column of a table is a flux's noise, and whether it is on that flux's scale."""

import re
from dataclasses import dataclass

import numpy as np

from astro_deboost.catalog._index import TableIndex, unit_in_name
from astro_deboost.catalog._notes import Notes
from astro_deboost.catalog.finders._entry import Kind, Origin
from astro_deboost.instrument._resolved import ResolvedBand
from astro_deboost.io.text._names import find_column, fold

from ._flux import FluxColumn
from ._origins import ERROR_WORD, origins

_ERROR_FORMS = ("{}_err", "{}_error", "e_{}", "err_{}", "{}_unc")
_BOTH_SIDES = (
    ("e_{}", "E_{}"),
    *(("{}_err" + low, "{}_err" + high) for low, high in (("m", "p"), ("lo", "hi"))),
    *(
        (f"{{}}_err_{low}", f"{{}}_err_{high}")
        for low, high in (("lo", "hi"), ("low", "high"), ("lower", "upper"), ("minus", "plus"))
    ),
)
_ONLY_FLUX = ("flux", "peak", "peak_flux", "flux_peak")  # so that a bare rms is its own
_RMS_WORD = re.compile(r"rms|noise")


@dataclass(frozen=True)
class NoiseColumn:
    name: str
    is_own_error: bool  # and so is on the scale of the flux's column, which for a sum is no flux
    map_rms_of: Origin | None = None  # the finder that measured it from the map


def choose_noise(column: FluxColumn, band: ResolvedBand, notes: Notes) -> NoiseColumn:
    """The column that the band names, or else the map's rms, or else the flux's own error."""
    origin, index = column.origin, column.origin.index
    if isinstance(band.noise, str):
        name = find_column(index.table.colnames, band.noise)
    else:
        rms = origin.name(*origin.finder.map_rms)
        choices = (rms, own_error(column))
        name = next(filter(None, choices if column.kind is Kind.PEAK else choices[::-1]), "")
        if not name:
            raise ValueError(
                f"The table has no error column for {column.name!r}. Give noise: a column's name, "
                "a value such as 1.2 * u.mJy, or a map of the rms."
            )
        _check_both_sides(index, column.name, name, notes)
    if name == column.name:
        raise ValueError(f"The column {name!r} is given as both the flux and the noise.")

    found = origins(index, name)
    if rms_of := next((each for each in found if each.key in each.finder.map_rms), None):
        return NoiseColumn(name, False, rms_of)
    if found and (what := found[0].finder.not_fluxes.get(found[0].key)):
        notes.doubt(f"The column {name!r} is {what}, and not the map's rms. Give that as noise.")
    return NoiseColumn(name, _is_own_error(column, name, found, notes))


def own_error(column: FluxColumn) -> str | None:
    """The flux's error by its finder's name for it, or by the usual ways of naming one."""
    index, stem = column.origin.index, unit_in_name(column.name)[0]
    if name := column.origin.name(*column.flux.errors):
        return name
    names = [form.format(stem) for form in (*_ERROR_FORMS, *(low for low, _ in _BOTH_SIDES))]
    if column.kind is Kind.PEAK and fold(stem) in _ONLY_FLUX:
        names += ["fluxerr", "noise", "err", "error", "rms"]
    elif fold(stem).startswith("flux_") and column.is_plain:
        names += [f"flux_err_{stem[5:]}", f"noise_{stem[5:]}"]
    return index.find(*names)


def _is_own_error(column: FluxColumn, name: str, found: list[Origin], notes: Notes) -> bool:
    index, mine = column.origin.index, column.origin
    own = own_error(column)
    if name == own:
        return True
    errors = [
        (each, each.finder.errors[each.key]) for each in found if each.key in each.finder.errors
    ]
    for other, key in errors:
        is_of_my_key = (other.finder, key) == (mine.finder, mine.key)
        if is_of_my_key and (other.own(key) in (None, column.name) or not other.is_affixed):
            return True
    for other, key in errors:
        if not other.finder.fluxes[key].kind.is_flux and other.own(key):
            raise ValueError(
                f"The column {name!r} is the error of the sum {other.own(key)!r}, and not that of "
                f"{column.name!r}. Give the noise of {column.name!r}, such as the map's rms."
            )
    if column.kind.is_flux:
        return False
    if own is not None:
        return bool(np.allclose(index.numbers(name), index.numbers(own, name), equal_nan=True))
    if errors or _RMS_WORD.search(fold(name)):
        return bool(errors)
    is_error = bool(ERROR_WORD.search(fold(name)))
    what = "error of the sum" if is_error else "rms of the flux"
    notes.doubt(
        f"The column {name!r} is taken for the {what}, but its name does not show that. Call the "
        f"sum's error '{column.name}_err', or give the rms of the flux as noise, in values."
    )
    return is_error


def _check_both_sides(index: TableIndex, flux: str, chosen: str, notes: Notes) -> None:
    stem = unit_in_name(flux)[0]
    for low, high in ((index.find(form.format(stem)) for form in pair) for pair in _BOTH_SIDES):
        if low == chosen and high not in (None, low):
            below, above = index.numbers(low), index.numbers(high, low)
            if np.any(abs(abs(above) - abs(below)) > 0.1 * abs(below)):
                notes.doubt(
                    f"The errors {low!r} and {high!r} differ, and the lower is used. A map's noise "
                    "is the same on both sides, so the fluxes may be deboosted already. Give noise "
                    "to settle it."
                )
