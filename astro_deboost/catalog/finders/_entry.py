"""One finder's entry, and the view of a table as that finder's."""

import enum
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost.catalog._index import TableIndex
from astro_deboost.inference.confusion._reduction import Reduction


class Kind(enum.StrEnum):
    """How a column's values relate to a point source's flux: the words of ``flux_kind``."""

    PEAK = "peak"  # a flux already, as the value of the map at the source is
    PSF = "psf"  # the flux parameter of a PSF model
    APERTURE = "aperture"  # a sum over a part of the beam
    SUM = "sum"  # a sum over all of it
    INTEGRATED = "integrated"  # the total of a fit of free size: a flux, but a noisier one

    @property
    def is_flux(self) -> bool:
        """Whether the values are fluxes as they stand, and need no scale."""
        return self in (Kind.PEAK, Kind.INTEGRATED)

    @property
    def in_words(self) -> str:
        return {
            Kind.PEAK: "a peak flux",
            Kind.PSF: "the flux parameter of a PSF fit",
            Kind.APERTURE: "a sum in an aperture",
            Kind.SUM: "a sum over the source's pixels",
            Kind.INTEGRATED: "an integrated flux",
        }[self]


@dataclass(frozen=True)
class Flux:
    """One of a finder's columns of fluxes."""

    kind: Kind
    errors: tuple[str, ...] = ()  # the names that its own error has had
    refusal: str = ""  # why it says too little of the flux, and what to use instead
    caution: str = ""  # why it may be wrong where the finder's peak does not bear it out
    is_kron: bool = False


@dataclass(frozen=True, eq=False)
class Finder:
    """A tool that makes tables. Names are as it spells them, and match in any letter case.

    Attributes
    ----------
    marks
        Any one of them shows the finder. Each is the names, between spaces, of columns that must
        all be there. ``-name`` must not be there, and ``@key`` is a key of the metadata.
    fluxes
        The first that a table has, and that is not refused, is the default.
    not_fluxes
        Columns that might be mistaken for one, each with what it is.
    map_rms
        The columns that hold the rms of the map itself, confusion included.
    ids, pixel_positions, sky_positions
        Pairs of positions are x and y, or longitude and latitude in degrees.
    first_pixel
        The position of the centre of the first pixel.
    is_bad
        Which rows the finder has marked as badly measured.
    reduction
        What it does to a map's values, as far as the table shows: its level, its rms and its fit.
    level
        The column that holds the level it subtracted, which is zero if it subtracted none.
    reads_pixels
        Whether its peak is one pixel's value.
    is_white
        From each row's S/N, and the beam's area in pixels: whether the table shows the pixels'
        noise to be independent, or correlated like the beam, or neither; and by which column.
    fault
        What is known to be wrong with this table's fluxes, and the remedy; or an empty string.
    writes_all
        Whether every table of its has all the fluxes, so that a missing one may have been renamed.
    is_guess
        Whether the entry is only for columns that no other explains.
    """

    name: str
    marks: tuple[str, ...]
    fluxes: Mapping[str, Flux]
    not_fluxes: Mapping[str, str] = field(default_factory=dict)
    map_rms: tuple[str, ...] = ()
    ids: tuple[str, ...] = ()
    pixel_positions: tuple[tuple[str, str], ...] = ()
    sky_positions: tuple[tuple[str, str], ...] = ()
    first_pixel: int = 0
    is_bad: Callable[["Origin"], Array] | None = None
    reduction: Callable[["Origin"], Reduction] | None = None
    level: str | None = None
    reads_pixels: bool = False
    is_white: Callable[["Origin", Array, float], tuple[bool | None, str]] | None = None
    fault: Callable[["Origin"], str] | None = None
    writes_all: bool = True
    is_guess: bool = False

    @property
    def errors(self) -> dict[str, str]:
        """The flux that each error column belongs to."""
        return {error: key for key, flux in self.fluxes.items() for error in flux.errors}

    @property
    def keys(self) -> list[str]:
        return [*self.fluxes, *self.errors, *self.not_fluxes, *self.map_rms]


@dataclass(frozen=True)
class Origin:
    """A column taken as the finder's ``key``, with what a join or a user has put around that."""

    index: TableIndex
    finder: Finder
    key: str
    prefix: str = ""
    suffix: str = ""

    @property
    def is_affixed(self) -> bool:
        return bool(self.prefix or self.suffix)

    @property
    def has_twins(self) -> bool:
        """Whether the table holds this column of several runs, whose metadata were merged."""
        return len(self.index.forms_of(self.key, self.finder.keys)) > 1

    def own(self, key: str) -> str | None:
        """The name of the finder's column `key` with the same prefix and suffix."""
        return self.index.find(self.prefix + key + self.suffix)

    def name(self, *keys: str) -> str | None:
        """The name of the first of these columns that belongs with this one."""
        found = [self.own(key) for key in keys]
        # A join renames only the columns that clash.
        if len(set(self.index.forms_of(self.key, self.finder.keys)) - {("", "")}) <= 1:
            found += [self.index.find(key) for key in keys]
        return next(filter(None, found), None)

    def values(self, *keys: str, like: str | None = None) -> Array:
        """The numbers in that column, or NaN if there is none."""
        return self.index.numbers(self.name(*keys), like)

    def has_bits(self, key: str, bits: int) -> Array:
        flags = np.nan_to_num(self.values(key), posinf=0, neginf=0).clip(0, 2**53)
        return flags.astype(np.int64) & bits != 0
