"""The columns that deboosting adds to a table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.table import Column, QTable

from astro_deboost._support._arrays import Array
from astro_deboost._support._flags import Flag
from astro_deboost._support._types import Metadata
from astro_deboost.inference.results._summary import Summary
from astro_deboost.inference.solvers._model import POOR_FIT_CHANCE

_META_KEY = re.compile(
    r"DB(COLS|VERS|FORMAT|PRIOR|UNCERT|CLUST|SIZES|LIKE|DETECT|ALPHA|MEAN|NCORR|CALIB"
    r"|(BAND|TOTAL|NOTE)\d+)"
)
_ALWAYS_OURS = re.compile(r"(flux|alpha)_deboosted(_.+)?|deboost_flags")

_WORTH_A_WARNING = {
    Flag.BAD_INPUT: "no usable flux and noise",
    Flag.MISSING_BAND: "a band missing",
    Flag.OFF_MAP: "a position off the noise map",
    Flag.DUPLICATE_ID: "the id of an earlier row (all are deboosted)",
    Flag.OUT_OF_RANGE: "a flux at or beyond an end of the counts (widen them), or far below zero",
    Flag.NOT_CONVERGED: "a poorly converged posterior",
    Flag.BELOW_CONFUSION: "a total noise below the counts' confusion noise",
    Flag.OUTSIDE_SIMULATION: "a noise or S/N outside the simulated range",
    Flag.FINDER: "a measurement that the finder's table shows to be bad",
    Flag.UPPER_LIMIT: "a limit in place of a flux",
    Flag.POOR_FIT: "a spectrum that the prior does not describe (see p_fit), or such a size",
}


@dataclass(frozen=True)
class Labels:
    """The names that go into column names."""

    bands: Sequence[str]
    pairs: Sequence[str]  # one for each index
    populations: Sequence[str]
    percentiles: Sequence[float]
    alpha_threshold: float

    def flux_column(self, band: int) -> str:
        return "flux_deboosted" + (f"_{self.bands[band]}" if len(self.bands) > 1 else "")

    def alpha_column(self, index: int) -> str:
        return "alpha_deboosted" + (f"_{self.pairs[index]}" if len(self.pairs) > 1 else "")

    def columns(self, summary: Summary, units: Sequence[u.UnitBase]) -> dict[str, Column]:
        """The new columns, which take over the summary's arrays."""
        columns: dict[str, Column] = {}

        def add(name: str, values: Array, description: str, unit: u.UnitBase = None) -> None:
            if name in columns:
                raise ValueError(f"Two columns would be {name!r}: rename a band or population.")
            columns[name] = Column(values, name, unit=unit, description=description, copy=False)

        def add_quantiles(name: str, values: Array, what: str, unit: u.UnitBase = None) -> None:
            add(name, values[:, 0], f"Posterior median of {what}", unit)
            for level, percentile in enumerate(self.percentiles, 1):
                suffix = f"p{percentile:g}".replace(".", "p")
                description = f"Percentile {percentile:g} of {what}"
                add(f"{name}_{suffix}", values[:, level], description, unit)

        for band, unit in enumerate(units):
            summary.flux[:, band] *= u.mJy.to(unit)
            what = "the brightest source's flux"
            add_quantiles(self.flux_column(band), summary.flux[:, band], what, unit)
        add("p_spurious", summary.p_spurious, "Probability that the flux is below the total noise")
        for index in range(len(self.pairs)):
            what = "the spectral index, S ~ nu^alpha"
            add_quantiles(self.alpha_column(index), summary.alpha[:, index], what)
        known = np.isfinite(summary.p_spurious)
        if self.pairs:
            above = summary.p_alpha_above[:, 0]
            add("p_alpha_above", above, f"Probability that alpha >= {self.alpha_threshold:g}")
            classes = _named(("synchrotron", "dust"), above > 0.5, known)
            add("spectral_class", classes, "Dust if p_alpha_above exceeds 0.5, else synchrotron")
        for number, name in enumerate(self.populations):
            add(f"p_{name}", summary.p_population[:, number], "Probability of this population")
        if self.populations:
            best = _named(self.populations, summary.p_population.argmax(axis=1), known)
            add("population", best, "The most probable population")
        if len(self.bands) > 1:
            band_names = _named(self.bands, summary.detection, summary.detection >= 0)
            add("detection_band", band_names, "The band whose counts and likelihood were used")
        add("deboost_flags", summary.flags, "Bits of astro_deboost.Flag")
        if len(self.bands) > 1:
            add("p_fit", summary.p_fit[:, 0], "Chance of data that fit the model as badly or worse")
        return columns


def refuse_earlier_results(table: QTable, names: Sequence[str]) -> None:
    clashes = _earlier_results(table, names)
    if clashes:
        raise ValueError(
            f"The table already has the columns {clashes}. Rename or remove them, or replace them "
            "with overwrite=True (--overwrite on the command line)."
        )


def attach(table: QTable, columns: dict[str, Column], meta: Metadata) -> None:
    """Add the columns and the record of the set-up, dropping those of any earlier run."""
    table.remove_columns(_earlier_results(table, list(columns)))
    for key in [key for key in table.meta if _META_KEY.fullmatch(str(key))]:
        del table.meta[key]
    table.add_columns(list(columns.values()), copy=False)
    table.meta.update(meta, DBCOLS=",".join(map(_as_listed, columns)))


def count_flags(flags: Array) -> str | None:
    """One message for all the rows that need a look."""
    counts = {flag: np.count_nonzero(flags & int(flag)) for flag in _WORTH_A_WARNING}
    if _could_be_chance(int(counts[Flag.POOR_FIT]), len(flags)):
        del counts[Flag.POOR_FIT]
    found = [f"{n} with {_WORTH_A_WARNING[flag]}" for flag, n in counts.items() if n]
    if not found:
        return None
    rows = np.count_nonzero(flags & int(sum(counts)))
    return f"{rows} of {len(flags)} rows are flagged: {'; '.join(found)}. See deboost_flags."


def _could_be_chance(poor_fits: int, rows: int) -> bool:
    """Even a true model has some poor fits, and p_fit is only roughly right so far out."""
    expected = 3 * POOR_FIT_CHANCE * rows
    return poor_fits <= expected + 3 * expected**0.5


def _earlier_results(table: QTable, names: Sequence[str]) -> list[str]:
    listed = set(map(_as_listed, names)) | set(str(table.meta.get("DBCOLS", "")).split(","))
    return [n for n in table.colnames if _as_listed(n) in listed or _ALWAYS_OURS.fullmatch(n)]


def _as_listed(name: str) -> str:
    """A column's name in DBCOLS: ASCII, with no comma of its own."""
    return name.encode("unicode_escape").decode("ascii").replace(",", r"\x2c")


def _named(names: Sequence[str], choice: Array, known: Array) -> Array:
    return np.array([*names, ""])[np.where(known, choice, -1)]
