"""Searches and reads one map a tile at a time, here or on a Dask client."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._parallel import run, with_progress
from astro_deboost.instrument._photometry import Photometry
from astro_deboost.io.images._lazy import Window, within

from ._peaks import Readings, find_maxima, sources_among
from ._plan import Plan
from ._prepare import Census, Prepared, prepare

if TYPE_CHECKING:
    from distributed import Client

Result = TypeVar("Result")

_MOST_KEPT = 3e7  # pixels. The tiles of a larger map are made again whenever they are needed.


@dataclass(frozen=True)
class _Visit:
    census: Census | None
    maxima: Readings
    kept: Prepared | None


class Searcher:
    """``sources`` are the detections, unless ``threshold`` is None and the map is only read."""

    def __init__(
        self,
        plan: Plan,
        threshold: float | None,
        finder: Photometry | None,
        client: "Client | None",
        progress: bool,
    ) -> None:
        self.plan, self._client, self._progress = plan, client, progress
        self.is_kept = np.prod(plan.grid.shape, dtype=float) <= _MOST_KEPT
        visit = partial(_visit, plan, threshold, finder, self.is_kept)
        visits = list(self._run(visit, [(tile,) for tile in plan.tiles], "Searching"))
        self.censuses = [each.census for each in visits if each.census]
        if not self.censuses:
            raise ValueError(
                f"The map {plan.sky.name!r} is only a few beams across: too small to search."
            )
        self._kept = [each.kept for each in visits]
        found = sources_among(plan, Readings.joined([v.maxima for v in visits]), threshold or 0)
        self.sources = found.take(found.searched)
        self.unlisted = (found.flux / found.total)[~found.searched]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_client": None}

    @property
    def area(self) -> float:
        return sum(census.area for census in self.censuses)

    @property
    def noise_kind(self) -> str:
        return "instrumental" if all(each.is_predicted for each in self.censuses) else "total"

    def stated(self, noise: Array | tuple[Array, Array], total: Array) -> Array:
        """The noise that a band of this kind and background takes. The pair is `Prepared`'s."""
        instrumental, clipped = noise
        if self.noise_kind == "instrumental":
            return instrumental
        return clipped if self.plan.background == "clipped" else total

    def read(self, x: Array, y: Array) -> Readings:
        """The map at any positions. One that is off it is not searched."""
        result, number = Readings.of(None, x, y), self.plan.tile_of(x, y)
        groups = {n: np.flatnonzero(number == n) for n in np.unique(number[number >= 0]).tolist()}
        if self.is_kept:
            parts = iter([Readings.of(self._kept[n], x[at], y[at]) for n, at in groups.items()])
        else:
            pieces = [(self.plan.tiles[n], x[at], y[at]) for n, at in groups.items()]
            parts = self._run(partial(_read, self.plan), pieces, "Reading")
        for at, part in zip(groups.values(), parts, strict=True):
            for name, values in vars(part).items():
                getattr(result, name)[at] = values
        return result

    def window(self, rows: slice, columns: slice) -> Array:
        """``[3, row, column]``: the flux, total noise and stated noise; NaN where not searched."""
        result = np.full((3, rows.stop - rows.start, columns.stop - columns.start), np.nan)
        for number, tile in enumerate(self.plan.tiles):
            both = [
                slice(max(a.start, b.start), min(a.stop, b.stop))
                for a, b in zip(tile, (rows, columns), strict=True)
            ]
            if any(each.start >= each.stop for each in both):
                continue
            if part := self._kept[number] if self.is_kept else prepare(self.plan, tile):
                here, there = within(both, (rows, columns)), within(both, part.window)
                layers = part.flux, part.total, self.stated(part.noise, part.total)
                for layer, values in zip(result, layers, strict=True):
                    shown = np.broadcast_to(values, part.flux.shape)[there]
                    np.copyto(layer[here], shown, where=part.searched[there])
        return result

    def _run(
        self, function: Callable[..., Result], pieces: list[tuple], doing: str
    ) -> Iterator[Result]:
        label = f"{doing} the map {self.plan.sky.name}"
        results = run(function, pieces, self._client)
        return with_progress(results, len(pieces), label, self._progress)


def _visit(
    plan: Plan, threshold: float | None, finder: Photometry | None, keep: bool, tile: Window
) -> _Visit:
    prepared, maxima = prepare(plan, tile), Readings.of(None, np.empty(0), np.empty(0))
    if prepared is None:
        return _Visit(None, maxima, None)
    if threshold is not None:
        maxima = find_maxima(plan, prepared, threshold, finder)
    return _Visit(prepared.census, maxima, prepared if keep else None)


def _read(plan: Plan, tile: Window, x: Array, y: Array) -> Readings:
    return Readings.of(prepare(plan, tile), x, y)
