"""Which column of a table is the flux, and what kind of number it holds.

The rule is to know it or to ask: evidence that conflicts is an error, and a doubt is a warning.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from astro_deboost.catalog._index import TableIndex
from astro_deboost.catalog.finders._entry import Finder, Flux, Kind, Origin
from astro_deboost.instrument._resolved import ResolvedBand
from astro_deboost.io.text._names import find_column, fold

from ._origins import is_certain, missing_fluxes, origins, unaffixed

_NO_FINDER = Finder("no finder that is known", marks=(), fluxes={})
_LESS_BACKGROUND = re.compile(r"bkg|back|sub|net|sky")
_SETTLE = "Give flux_kind ('peak', 'psf', 'aperture', 'sum' or 'integrated') to settle it."
_ALREADY_DONE = re.compile(r"(?<!not )(?<!un)de-?boosted")


@dataclass(frozen=True)
class FluxColumn:
    """``evidence`` says why it is taken for such a ``flux``, and ``doubt`` why it may be none."""

    name: str
    flux: Flux
    origin: Origin
    evidence: str
    doubt: str = ""

    @property
    def kind(self) -> Kind:
        return self.flux.kind

    @property
    def is_plain(self) -> bool:
        return self.origin.finder is _NO_FINDER


def choose_flux(index: TableIndex, band: ResolvedBand) -> str:
    """The column that the band names, or else the one that the table's maker means as the flux."""
    names = index.table.colnames
    if band.flux is not None:
        return find_column(names, band.flux)
    known = {name: first for name in names for first in origins(index, name)[:1]}
    own = index.find(f"flux_{band.name}")
    if own and not (own in known and _is_numbered(known[own])):
        return own
    if isinstance(band.noise, str) and (error := known.get(find_column(names, band.noise))):
        owner = error.finder.errors.get(error.key)
        if owner and (name := error.name(owner)):
            return name

    defaults = {name: origin for name, origin in known.items() if _is_default(origin, band)}
    sure = [
        name
        for name, origin in defaults.items()
        if fold(origin.key) == "peak_flux" or not origin.finder.is_guess or origin.key == "peak"
        if not origin.is_affixed or _is_numbered(origin)
    ]
    of_band = [
        n for n, o in defaults.items() if fold(band.name) in re.split(r"[\W_]", o.prefix + o.suffix)
    ]
    for found in (sure, list(filter(None, [index.find("flux")])), of_band, list(defaults)):
        if len(found) > 1:
            choices = " or ".join(f"flux={name!r}" for name in found)
            raise ValueError(f"The table has several columns of fluxes. Choose {choices}.")
        if found:
            return found[0]
    raise ValueError(
        f"Cannot tell which column holds the fluxes. Give flux (--flux on the command line), "
        f"one of: {', '.join(names)}."
    )


def _is_numbered(origin: Origin) -> bool:
    """Whether it is the sum in one of several apertures."""
    flux = origin.finder.fluxes.get(origin.key)
    return bool(flux and flux.kind is Kind.APERTURE and re.fullmatch(r"_\d", origin.suffix))


def _is_default(origin: Origin, band: ResolvedBand) -> bool:
    """Whether this is its finder's best column: of the kind asked for, and not refused."""
    fluxes = origin.finder.fluxes
    present = [key for key in fluxes if origin.own(key)]
    present.sort(key=lambda key: (fluxes[key].kind != band.flux_kind, bool(fluxes[key].refusal)))
    return present[:1] == [origin.key] and unaffixed(origin) is None


def classify(index: TableIndex, name: str, band: ResolvedBand) -> FluxColumn:
    """What the column holds: by the band's word if it has one, or else by the evidence."""
    candidates = _by_name(index, name) or _by_values(index, name)
    if band.flux_kind is not None:
        return _as_stated(index, name, Kind(band.flux_kind), candidates)
    if not candidates:
        return _unknown(index, name, band)
    first = candidates[0]
    for other in candidates[1:]:
        differs = (other.kind, bool(other.flux.refusal)) != (first.kind, bool(first.flux.refusal))
        if differs and is_certain(other.origin) == is_certain(first.origin):
            raise ValueError(
                f"The column {name!r} could be that of {first.origin.finder.name} or of "
                f"{other.origin.finder.name}, which differ in meaning. {_SETTLE}"
            )
    return first


def refuse_if_no_flux(column: FluxColumn) -> None:
    if column.flux.refusal:
        raise ValueError(
            f"The column {column.name!r} is not a point source's flux: {column.flux.refusal}. If "
            "it is no longer what the finder wrote, give flux_kind."
        )


def _plain(index: TableIndex, name: str, doubt: str = "") -> FluxColumn:
    origin = Origin(index, _NO_FINDER, index.stem(name))
    doubt = doubt and f"The column {name!r} is taken for a peak flux, but {doubt}. {_SETTLE}"
    evidence = "for want of a sure sign of anything else" if doubt else "as nothing shows otherwise"
    return FluxColumn(name, Flux(Kind.PEAK), origin, evidence, doubt)


def _column(name: str, origin: Origin) -> FluxColumn:
    finder, key = origin.finder, origin.key
    evidence = f"as the table is from {finder.name}"
    if key in finder.fluxes:
        return FluxColumn(name, finder.fluxes[key], origin, evidence)
    what = finder.not_fluxes.get(key, "an error or a noise")
    best = next(iter(finder.fluxes))
    return FluxColumn(
        name, Flux(Kind.PEAK, refusal=f"it is {what}. Use flux={best!r}"), origin, evidence
    )


def _by_name(index: TableIndex, name: str) -> list[FluxColumn]:
    found = []
    for origin in origins(index, name):
        column, parent = _column(name, origin), unaffixed(origin)
        may_be = f"it may be {origin.key!r} of {origin.finder.name}, {column.kind.in_words}"
        if column.kind is Kind.PEAK and not column.flux.refusal:
            found.append(column)
        elif parent is None:
            is_sure = is_certain(origin) or column.kind is Kind.INTEGRATED
            found.append(column if is_sure else _plain(index, name, may_be))
        elif _LESS_BACKGROUND.search(origin.prefix + origin.suffix) or _is_copy(
            index, name, parent
        ):
            found.append(replace(column, evidence=f"as it is made from {parent!r}"))
        elif origin.key in origin.finder.marks:  # A name such as flux_850 says nothing.
            found.append(_plain(index, name, f"it seems to be made from {parent!r}"))
    return found


def _by_values(index: TableIndex, name: str) -> list[FluxColumn]:
    """The finder's column of which this one is a copy."""
    found = [
        replace(column, name=name, evidence=f"as it is a copy of {other!r}, {column.evidence}")
        for other in index.table.colnames
        if other != name and _is_copy(index, name, other)
        for column in _by_name(index, other)
        if column.is_plain or column.origin.key in column.origin.finder.fluxes
    ]
    # A point source's integrated flux may equal its peak.
    return [column for column in found if column.kind is not Kind.INTEGRATED] or found


def _is_copy(index: TableIndex, name: str, other: str) -> bool:
    """Whether the values are the same, but for a unit's prefix."""
    with np.errstate(all="ignore"):
        steps = np.log10(index.numbers(name)[:1000] / index.numbers(other)[:1000]) / 3
    steps = steps[np.isfinite(steps)]
    return bool(steps.size) and bool(np.all(abs(steps - np.round(steps[0])) < 1e-5))


def _as_stated(
    index: TableIndex, name: str, kind: Kind, candidates: list[FluxColumn]
) -> FluxColumn:
    """The user's word, with the finder's other columns if it has a flux of that kind."""
    named = [_column(name, origin) for origin in origins(index, name)]
    renamed = [_column(name, origin) for origin in missing_fluxes(index)]
    for column in (*candidates, *named, *renamed):
        if column.kind is kind and not column.flux.refusal and not column.is_plain:
            return replace(
                column, flux=replace(column.flux, caution=""), evidence="as flux_kind says"
            )
    return replace(_plain(index, name), flux=Flux(kind), evidence="as flux_kind says")


def _unknown(index: TableIndex, name: str, band: ResolvedBand) -> FluxColumn:
    """A column with a name of the user's own: a peak flux, unless there is a sign against that."""
    missing = [_column(name, origin) for origin in missing_fluxes(index)]
    is_per_beam = "beam" in str(getattr(index.table[name], "unit", "")).lower()
    for column in missing:
        is_harmless = column.kind is Kind.PEAK or (column.kind is Kind.INTEGRATED and is_per_beam)
        if column.flux.refusal or not is_harmless:
            origin = column.origin
            gone = f"{origin.key!r} of {origin.finder.name} is missing, so it may be that, renamed"
            return _plain(index, name, gone)
    if peaks := [column for column in missing if column.kind is Kind.PEAK]:
        key, finder = peaks[0].origin.key, peaks[0].origin.finder.name
        return replace(peaks[0], evidence=f"as it stands in for {key!r} in a table from {finder}")

    words = f"{name} {index.table[name].info.description or ''}".lower()
    if _ALREADY_DONE.search(words):
        return _plain(index, name, "it seems to be deboosted already")
    if re.search(r"\bintegrated\b", words) and "peak" not in words:
        return replace(
            _plain(index, name), flux=Flux(Kind.INTEGRATED), evidence="as it is described"
        )
    if band.aperture_radius is not None or index.stem(name) == "sum":
        return _plain(index, name, "it may be a sum in an aperture")
    return _plain(index, name, _exceeds_the_peak(index, name) or _follows_a_sum(index, name))


def _exceeds_the_peak(index: TableIndex, name: str) -> str:
    """A sum over a beam's pixels is several times the highest of them."""
    peak = index.find(
        "peak", "peak_value", "max_value", "FLUX_MAX", "peak_flux", "flux_peak", "Speak"
    )
    ratio = 1.0 if peak in (None, name) else _ratio(index, name, peak)[0]
    # Near a thousand, it is more likely the same flux in another unit.
    return f"it is {ratio:.3g} times {peak!r}, as a sum of pixels is" if 2 < ratio < 500 else ""


def _follows_a_sum(index: TableIndex, name: str) -> str:
    """A sum that was corrected for its aperture or its background is still a sum."""
    for other in index.table.colnames:
        for column in _by_name(index, other)[:1]:
            if column.kind in (Kind.PSF, Kind.APERTURE, Kind.SUM):
                ratio, scatter = _ratio(index, name, other)
                if 0.5 < ratio < 3 and scatter < 0.2:
                    return f"it is {ratio:.3g} times {other!r}, which is {column.kind.in_words}"
    return ""


def _ratio(index: TableIndex, name: str, other: str | None) -> tuple[float, float]:
    """The median of one column over another, and the scatter of its logarithm."""
    with np.errstate(all="ignore"):
        logs = np.log(index.numbers(name)[:1000] / index.numbers(other, like=name)[:1000])
    logs = logs[np.isfinite(logs)]
    if not logs.size:
        return np.nan, np.nan
    return float(np.exp(np.median(logs))), float(1.48 * np.median(abs(logs - np.median(logs))))
