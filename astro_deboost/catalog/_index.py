"""A table's columns by name, whatever their letter case, and a unit or a join's affix in them."""

import contextlib
import re
from collections.abc import Iterable
from functools import cache

import astropy.units as u
import numpy as np
from astropy.table import Table

from astro_deboost._support._arrays import Array
from astro_deboost._support._units import unit_of
from astro_deboost.io._meta import unpack_meta
from astro_deboost.io.text._cells import float_values
from astro_deboost.io.text._names import fold, split_unit

_UNIT_ENDING = re.compile(
    r"(.+?)[_ -]((?:[mMkunµμ]|(?i:milli|micro))?(?i:jy)"
    r"(?i:(?:[_ ]?per[_ ]?|[_/ ])?(?:beam|bm|pixel|pix|sr))?)"
)
Affixes = tuple[str, str]


def unit_in_name(name: str) -> tuple[str, str | None]:
    """Split ``S [mJy]``, ``S_mJy`` or ``S_Jy_per_beam`` into a name and a unit."""
    stem, unit = split_unit(name.strip())
    if unit is None and (match := _UNIT_ENDING.fullmatch(stem)):
        return match[1], re.sub(r"(?i)(?<=jy)(?:[_ ]?per[_ ]?|[_/ ])?(?=.)", "/", match[2])
    return stem, unit


@cache
def _pattern(key: str) -> re.Pattern[str]:
    return re.compile(rf"(.*[\W_])?{re.escape(fold(key))}([\W_].*|\d+)?")


class TableIndex:
    """``meta`` has the table's metadata, with keys in lower case."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.meta = {str(key).lower(): value for key, value in unpack_meta(table.meta).items()}
        self._folded = {fold(name): name for name in reversed(table.colnames)}
        self._stems = {name: fold(name) for name in table.colnames}
        for name in table.colnames:
            if (stem := fold(unit_in_name(name)[0])) not in self._folded:
                self._folded[stem], self._stems[name] = name, stem
        self._forms: dict[str, dict[str, Affixes]] = {}

    def stem(self, name: str) -> str:
        """The name in lower case, without its unit unless another column is called that."""
        return self._stems[name]

    def find(self, *names: str) -> str | None:
        """The first of these columns that the table has."""
        found = (n if n in self._stems else self._folded.get(fold(n)) for n in names)
        return next(filter(None, found), None)

    def holding(self, key: str) -> dict[str, Affixes]:
        """The columns that have `key` as a part of their name, with the parts before and after."""
        if key not in self._forms:
            part = fold(key)
            matches = ((n, _pattern(key).fullmatch(s)) for n, s in self._stems.items() if part in s)
            self._forms[key] = {name: (m[1] or "", m[2] or "") for name, m in matches if m}
        return self._forms[key]

    def forms_of(self, key: str, others: Iterable[str]) -> list[Affixes]:
        """The affixes that `key` has here, leaving out columns that a longer key explains."""
        if not self.holding(key):
            return []
        longer = {name for other in others if len(other) > len(key) for name in self.holding(other)}
        return [affixes for name, affixes in self.holding(key).items() if name not in longer]

    def numbers(self, name: str | None, like: str | None = None) -> Array:
        """A column's values as evidence: NaN if it is absent, or holds something else.

        They are in the unit of the column `like`, if the two have units of one kind.
        """
        column = None if name is None else self.table[name]
        if not (
            isinstance(column, np.ndarray) and column.ndim == 1 and column.dtype.kind in "fiub"
        ):
            return np.full(len(self.table), np.nan)
        values = float_values(column.astype(float) if column.dtype == bool else column, "")
        own, other = unit_of(column), None if like is None else unit_of(self.table[like])
        if isinstance(own, u.UnitBase) and isinstance(other, u.UnitBase):
            for power in (0, 1, -1):
                with contextlib.suppress(ValueError, TypeError, u.UnitsError):
                    return values * (own * u.beam**power).to(other)
        return values
