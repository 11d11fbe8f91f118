"""A column's cells as fluxes in mJy: units, logarithms, per cent, limits and codes for none."""

import re
from dataclasses import dataclass

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import UnitLike
from astro_deboost._support._units import has_unit, parse_unit, unit_of
from astro_deboost.catalog._index import TableIndex, unit_in_name
from astro_deboost.catalog._notes import Notes
from astro_deboost.instrument._resolved import ResolvedBand
from astro_deboost.io.text._cells import float_values

_STANDS_FOR_THE_MAPS = ("ct", "count", "counts", "adu", "dn")  # as SExtractor labels every flux
_LOGARITHM = re.compile(r"(?:^|[\W_])(?:(?i:log(?:10)?)|(?:lg|ln)(?![a-z]))")
_PER_CENT = re.compile(r"%|(?:^|[\W_])(?:pct|percent|perc)(?:$|[\W_])")
_FRACTION = re.compile(r"(?:^|[\W_])(?:frac|fractional|rel|relative)(?:$|[\W_]|err)")
_SIGNAL_TO_NOISE = re.compile(r"(?:^|[\W_])(?:snr|s/n|s2n)(?:$|[\W_\d])")
_LIMIT_FORMS = ["l_{}", "f_{}", "ul_{}", "lim_{}", "{}_ul", "{}_lim", "{}_limit", "{}_flag"]
_LIMIT_FORMS += ["{}_uplim", "{}_upper_limit", "{}_is_limit", "{}_is_upper_limit"]
_ANY_BANDS_LIMIT = ("upper_limit", "is_upper_limit", "is_limit", "limit", "uplim", "ul")
_LIMIT_SIGNS = "<>\N{LESS-THAN OR EQUAL TO}\N{GREATER-THAN OR EQUAL TO}"
_NINES = [9.99, 9.999, 99, 99.9, 99.99, 99.999, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999]


@dataclass(frozen=True)
class Values:
    """``written`` are the cells, and ``mjy`` what they stand for. ``unit`` is a linear one."""

    written: Array
    mjy: Array
    unit: UnitLike | None
    is_logarithm: bool = False
    has_own_unit: bool = True


def read_fluxes(index: TableIndex, name: str, band: ResolvedBand, notes: Notes) -> Values:
    written, what = _cells(index, name), f"the column {name!r}"
    own, linear = _own_unit(index, name), written
    named_log = _LOGARITHM.search(name)
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(own, u.FunctionUnitBase) or own == u.dex:
            logarithm = u.DexUnit() if own == u.dex else own
            linear, own = logarithm.to(logarithm.physical_unit, written), logarithm.physical_unit
            notes.say(f"Its unit shows that {what} is a logarithm, which is undone.")
        elif named_log:
            base = np.e if "ln" in named_log[0] else 10
            linear = base**written
            (notes.say if "10" in named_log[0] or base != 10 else notes.doubt)(
                f"By its name, {what} is taken for a logarithm to base {base:.4g}, and undone. "
                "To settle that, give it a unit such as u.dex(u.mJy), or rename it."
            )
        unit, source = _unit(own, name, band, what)
        factor = band.mjy_per(unit, what)
        notes.say(f"The unit of {what} is {unit}, {source}: times {factor:.6g} gives mJy.")
        return Values(
            written, linear * factor, unit, linear is not written, "flux_unit" not in source
        )


def read_errors(
    index: TableIndex, name: str, flux: Values, band: ResolvedBand, notes: Notes
) -> Values:
    """An error that is relative to the flux has no unit."""
    own, words = _own_unit(index, name), name.lower()
    written, is_bare = _cells(index, name), not has_unit(own) and not unit_in_name(name)[1]
    in_logarithm = flux.is_logarithm and (
        isinstance(own, u.FunctionUnitBase) or (is_bare and not re.search("rms|noise", words))
    )
    if own == u.percent or (is_bare and _PER_CENT.search(words)):
        relative, how = written / 100, "in per cent of the flux"
    elif own == u.mag or (in_logarithm and isinstance(own, u.MagUnit)):
        relative, how = 0.4 * np.log(10) * written, "in magnitudes"
    elif own in (u.dex, u.DexUnit()) or in_logarithm:
        per_unit = 1 if re.search(r"(?<![a-z])ln", words) else np.log(10)
        relative, how = written * per_unit, "that of a logarithm"
    elif is_bare and _FRACTION.search(words):
        relative, how = written, "a fraction of the flux"
    elif is_bare and _SIGNAL_TO_NOISE.search(words):
        relative, how = 1 / np.where(written == 0, np.nan, abs(written)), "a signal-to-noise ratio"
    else:
        return read_fluxes(index, name, band, notes)
    notes.say(f"The column {name!r} is {how}, and is turned into an rms.")
    with np.errstate(over="ignore", invalid="ignore"):
        return Values(written, relative * abs(flux.mjy), None)


def check_flux_unit(used: list[Values], name: str, band: ResolvedBand, notes: Notes) -> None:
    """Doubt a `flux_unit` that contradicts the table, and so has had no effect."""
    if band.flux_unit is None or not all(values.has_own_unit for values in used):
        return
    given = parse_unit(band.flux_unit).unit
    own = [parse_unit(values.unit).unit for values in used if values.unit is not None]
    if own[0] not in (given, given * u.beam, given / u.beam) and isinstance(band.noise, str | None):
        notes.doubt(f"flux_unit is {given}, but the column {name!r} is in {own[0]}, which is used.")


def limit_rows(index: TableIndex, name: str, is_only_band: bool, notes: Notes) -> Array:
    """The rows that another column marks as limits, by a sign such as < or by being true."""
    stem, found = unit_in_name(name)[0], np.zeros(len(index.table), bool)
    forms = [form.format(stem) for form in _LIMIT_FORMS] + list(_ANY_BANDS_LIMIT * is_only_band)
    for marks in filter(None, map(index.find, forms)):
        column = index.table[marks]
        if not isinstance(column, np.ndarray) or column.ndim != 1:
            continue
        says_only_that = not re.fullmatch(r"(?i)f_.*|.*_flag", marks)
        if column.dtype.kind in "OSUT":
            cells = np.asarray(np.ma.filled(column, "")).astype(str)
            words, which = np.unique(cells, return_inverse=True)
            rows = np.array([_says_limit(word, says_only_that) for word in words])[which]
        else:
            numbers = index.numbers(marks)
            # A column of depths is no switch, even if they all happen to be 1.
            is_depth = has_unit(unit_of(column)) or (column.dtype.kind == "f" and numbers.all())
            is_switch = (
                says_only_that and np.isin(np.nan_to_num(numbers), (0, 1)).all() and not is_depth
            )
            rows = (numbers == 1) & is_switch
        if rows.any():
            notes.say(
                f"The column {marks!r} marks {rows.sum()} of the values of {name!r} as limits."
            )
        found |= rows
    return found


def coded_rows(flux: Values, noise: Array, written_noise: Array | None) -> Array:
    """The rows whose flux is a code for no value, such as -99, and could not well be a reading."""
    with np.errstate(invalid="ignore"):
        rows = np.flatnonzero((flux.written < -9.9) | (flux.written == written_noise))
    rows = rows[_is_nines(flux.written[rows])]
    codes = flux.written[rows]
    is_code = ~(abs(flux.mjy[rows]) < 3 * noise[rows]) | flux.is_logarithm
    if written_noise is not None:
        is_code |= _is_nines(written_noise[rows])
    for code in np.unique(codes):  # Within the noise, a code stands out by being repeated.
        nearby = np.count_nonzero(abs(flux.written - code) < 0.1 * abs(code))
        is_code |= (codes == code) & (np.count_nonzero(codes == code) > max(nearby / 2, 1))
    return rows[is_code]


def _is_nines(values: Array) -> Array:
    return np.isclose(abs(values)[:, None], _NINES, rtol=1e-7, atol=0).any(axis=1)


def _says_limit(cell: str, says_only_that: bool) -> bool:
    word = cell.strip().lower()
    is_yes = says_only_that and word in ("1", "true", "t", "yes", "y", "u", "l")
    return (
        is_yes
        or word in ("ul", "upper", "limit", "upper limit")
        or bool(set(word) & set(_LIMIT_SIGNS))
    )


def _cells(index: TableIndex, name: str) -> Array:
    column = index.table[name]
    if not isinstance(column, np.ndarray) or column.shape[1:] not in ((), (1,)):
        raise ValueError(f"The column {name!r} must hold one number in each row.")
    return float_values(column, f"the column {name!r}").reshape(-1)


def _own_unit(index: TableIndex, name: str) -> u.UnitBase | None:
    unit = unit_of(index.table[name])
    return None if str(unit).lower() in _STANDS_FOR_THE_MAPS else unit


def _unit(own: u.UnitBase | None, name: str, band: ResolvedBand, what: str) -> tuple[UnitLike, str]:
    """The unit, and where it is from."""
    if has_unit(own):
        return own, "as the table says"
    if named := unit_in_name(name)[1]:
        # A name seldom has room for what the flux is per.
        given = parse_unit(band.flux_unit or u.one).unit
        if given not in (parse_unit(named).unit / each for each in (u.pix, u.sr, u.arcsec**2)):
            return named, "as its name says"
    return band.unit_of(None, what), "as flux_unit says"
