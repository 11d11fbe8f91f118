"""Which finder wrote a column, from its name, its neighbours and the table's metadata."""

import re
from collections.abc import Iterator
from dataclasses import replace

from astro_deboost.catalog._index import TableIndex
from astro_deboost.catalog.finders import FINDERS
from astro_deboost.catalog.finders._entry import Finder, Origin
from astro_deboost.io.text._names import fold

#: The parts of a name that make it an error's.
ERROR_WORD = re.compile(r"(?:^|[\W_])(?:e|d|err|errs?or|erro?r\w*|unc\w*|sig|sigma)(?:$|[\W_\d])")


def origins(index: TableIndex, name: str) -> list[Origin]:
    """The finders that the table shows and that have such a column, the likeliest first."""
    named = [
        Origin(index, finder, key, *index.holding(key)[name])
        for finder in FINDERS
        for key in finder.keys
        if name in index.holding(key)
    ]
    # Of flux_err or peak_flux, the part 'flux' says nothing. Nor do flux_fit_err's first two words.
    longest = max((len(origin.key) for origin in named), default=0)
    shown = [
        origin
        for origin in named
        if len(origin.key) == longest
        and not ERROR_WORD.search(f"{origin.prefix} {origin.suffix}")
        and is_shown(origin)
    ]
    shown = [origin for origin in shown if not origin.finder.is_guess] or shown
    return sorted(shown, key=lambda origin: (not is_certain(origin), origin.key not in name))


def is_shown(origin: Origin) -> bool:
    """Whether the table has the finder's marks, with this column's affixes or with none."""
    return any(True for _ in _marks_found(origin))


def is_certain(origin: Origin) -> bool:
    """Whether the marks are tied to this column, and may not be those of another beside it."""
    if not origin.is_affixed:
        return any(True for _ in _marks_found(origin, joined=False))
    return not origin.finder.is_guess and any(_marks_found(origin))


def finders_shown(index: TableIndex) -> list[Finder]:
    return [f for f in FINDERS if not f.is_guess and is_shown(Origin(index, f, ""))]


def missing_fluxes(index: TableIndex) -> Iterator[Origin]:
    """The fluxes that a finder shown by the table writes, but that are not there."""
    for finder in finders_shown(index):
        missing = [key for key in finder.fluxes if not index.forms_of(key, _KEYS)]
        if finder.writes_all or len(missing) == len(finder.fluxes):
            yield from (Origin(index, finder, key) for key in missing)
    for name in index.table.colnames:  # An error whose flux has gone, with whatever affixes.
        for origin in origins(index, name)[:1]:
            key = origin.finder.errors.get(origin.key)
            if key and not origin.name(key) and is_certain(origin):
                yield replace(origin, key=key)


def unaffixed(origin: Origin) -> str | None:
    """The name of the finder's own column, if this one stands alone beside it, as a user's."""
    others = (key for key in origin.finder.keys if fold(key) != fold(origin.key))
    if not origin.is_affixed or any(map(origin.own, others)):
        return None
    return replace(origin, prefix="", suffix="").own(origin.key)


def _marks_found(origin: Origin, joined: bool = True) -> Iterator[bool]:
    """For each mark that the table has, whether a column of it has this one's affixes.

    With `joined`, a column counts too if a join has renamed it for clashing with another.
    """
    index = origin.index

    def has(word: str) -> bool:
        if word.startswith("-"):
            return not (has(word[1:]) or (word[1] != "@" and index.forms_of(word[1:], _KEYS)))
        if word.startswith("@"):
            return word[1:] in index.meta
        has_clashed = (
            joined and sum(not end.isdigit() for _, end in index.forms_of(word, _KEYS)) > 1
        )
        return bool(origin.own(word) or index.find(word) or has_clashed)

    for words in map(str.split, origin.finder.marks):
        if all(map(has, words)):
            yield any(map(origin.own, words))


_KEYS = {key for finder in FINDERS for key in finder.keys}
