"""Priors for several bands: counts joined to a spectral prior."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import TypeAlias, Union

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import read_only
from astro_deboost._support._types import CountsLike
from astro_deboost._support._units import to_ghz
from astro_deboost.models.counts._curve import counts_curve
from astro_deboost.models.spectra._index import (
    IndexLike,
    MultivariateGaussianIndex,
    SpectralPrior,
    index_prior,
)
from astro_deboost.models.spectra._templates import Spectra

from ._describe import Described
from ._quantities import as_number

_MOST_VARIABILITY = 2.0


@dataclass(frozen=True, eq=False, repr=False)
class Population(Described):
    """One kind of source: its counts at one wavelength, and its spectrum.

    A list of populations is a prior that is consistent in every band. The models are copied.

    Parameters
    ----------
    name : str
        Names the column ``p_<name>``, and fills the column ``population``.
    counts : `~astropy.modeling.Model`
        dN/dS at `reference`.
    index : spectral prior, list of them, `TemplateSpectra` or `GreybodySpectra`
        One prior is one power law over all bands. With N bands, a list of N - 1 priors or a
        `MultivariateGaussianIndex` is one index for each pair of neighbouring bands.
    reference : `~astropy.units.Quantity`
        The wavelength or frequency of the counts.
    variability : float, optional
        The rms of ln S between one epoch and a source's mean: see ``epoch`` in `Band`. The counts
        are then of the mean flux, and the index is that of the source at any one time.
    """

    name: str
    counts: CountsLike
    index: IndexLike
    _: KW_ONLY
    reference: u.Quantity
    variability: float = 0.0

    def __post_init__(self) -> None:
        _require_name(self.name, "a population's name")
        to_ghz(self.reference, "reference")
        vars(self).update(
            counts=_checked_counts(self.counts, f"population {self.name!r}"),
            index=_checked_index(self.index),
            variability=_checked_variability(self.variability),
            reference=read_only(u.Quantity(self.reference, dtype=np.float64)),
        )

    def _arguments(self) -> dict[str, object]:
        given = {key: getattr(self, key) for key in ("name", "counts", "index", "reference")}
        return given | _if_variable(self.variability)


@dataclass(frozen=True, eq=False, repr=False)
class DetectionBandPrior(Described):
    """The prior of Crawford et al. 2010: the counts in the detection band, and a spectral prior.

    The models are copied.

    Parameters
    ----------
    counts : mapping of str to `~astropy.modeling.Model`
        dN/dS in each band, by the band's name.
    index : spectral prior, list of them, `TemplateSpectra` or `GreybodySpectra`
        As for `Population`.
    variability : float, optional
        As for `Population`.
    """

    counts: Mapping[str, CountsLike]
    index: IndexLike
    _: KW_ONLY
    variability: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.counts, Mapping):
            raise TypeError(
                "counts must map band names to counts models, as in "
                f"{{'150': counts_150, '220': counts_220}}, not be a {type(self.counts).__name__}"
            )
        if not self.counts:
            raise ValueError("counts is empty: give the counts of at least one band")
        counts = {}
        for band, model in self.counts.items():
            _require_name(band, "a band's name in counts")
            counts[band] = _checked_counts(model, f"band {band!r}")
        object.__setattr__(self, "counts", MappingProxyType(counts))
        object.__setattr__(self, "index", _checked_index(self.index))
        object.__setattr__(self, "variability", _checked_variability(self.variability))

    def _arguments(self) -> dict[str, object]:
        return {"counts": dict(self.counts), "index": self.index} | _if_variable(self.variability)

    def __reduce__(self) -> tuple[object, ...]:
        make = partial(type(self), variability=self.variability)
        return make, (dict(self.counts), self.index)  # a mapping proxy does not pickle


#: What is known before the data: counts alone will do for one band. (`|` would join models.)
PriorLike: TypeAlias = Union[CountsLike, DetectionBandPrior, Population, Sequence[Population]]  # noqa: UP007


def populations_of(prior: PriorLike) -> list[Population]:
    """Empty unless the prior is a mixture."""
    if isinstance(prior, Population):
        return [prior]
    return list(prior) if isinstance(prior, list | tuple) else []


def named_counts(prior: PriorLike, bands: Sequence[str]) -> dict[str, CountsLike]:
    """The counts that these bands use, each under the name of its band or population."""
    if isinstance(prior, DetectionBandPrior):
        return {name: prior.counts[name] for name in bands if name in prior.counts}
    return {each.name: each.counts for each in populations_of(prior)} or {bands[0]: prior}


def with_counts(prior: PriorLike, counts: Mapping[str, CountsLike]) -> PriorLike:
    """The prior with other `named_counts`."""
    if isinstance(prior, DetectionBandPrior):
        return replace(prior, counts={**prior.counts, **counts})
    populations = [replace(each, counts=counts[each.name]) for each in populations_of(prior)]
    return populations or next(iter(counts.values()))


def _require_name(name: str, what: str) -> None:
    if not isinstance(name, str):
        raise TypeError(f"{what} must be a string, not {type(name).__name__}")
    if not name.strip() or not name.isprintable():
        raise ValueError(f"{what} must be printable text and not blank, unlike {name!r}")


def _checked_counts(model: CountsLike, owner: str) -> CountsLike:
    try:
        counts_curve(model)
    except (TypeError, ValueError, u.UnitsError) as error:
        raise type(error)(f"{owner}: {error}") from None
    return copy.deepcopy(model)


def _checked_variability(variability: float) -> float:
    rms = as_number(variability, "variability")
    if not 0 <= rms <= _MOST_VARIABILITY:
        raise ValueError(
            f"variability is the rms of ln S, from 0 to {_MOST_VARIABILITY:g}: 20 % is 0.2, and "
            f"not {rms:g}"
        )
    return rms


def _if_variable(variability: float) -> dict[str, object]:
    """A steady prior is described and stored without the keyword, as earlier releases read it."""
    return {"variability": variability} if variability else {}


def _checked_index(index: IndexLike) -> IndexLike:
    if isinstance(index, Spectra):
        return index
    priors = tuple(index) if isinstance(index, list | tuple) else (index,)
    if not priors:
        raise ValueError("index is empty: give one prior for each pair of neighbouring bands")
    for prior in priors:
        is_whole = isinstance(prior, (MultivariateGaussianIndex, Spectra, list, tuple))
        if prior is not index and is_whole:
            raise TypeError(
                "each prior in a list is for one index: give a MultivariateGaussianIndex on its "
                "own, and likewise a library of spectra"
            )
        if not isinstance(prior, SpectralPrior):
            raise TypeError(
                f"index must be a spectral prior or a list of them, not {type(prior).__name__}: "
                "use GaussianIndex(mean, stddev), UniformIndex(low, high), or for any other shape "
                "TabulatedIndex(alpha, density)"
            )
        index_prior(prior)
    return copy.deepcopy(index) if priors[0] is index else tuple(map(copy.deepcopy, priors))
