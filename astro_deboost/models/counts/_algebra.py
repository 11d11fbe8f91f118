"""Counts made from others: sums, and any model wrapped, tilted or moved in flux."""

import copy
from collections.abc import Sequence
from typing import Any

import astropy.units as u
from astropy.modeling import CompoundModel, Model

from astro_deboost._support._types import CountsLike, Metadata
from astro_deboost.models._claims import CHANGED, FitParameter, carry_errors
from astro_deboost.models._quantities import Values, as_number, as_scalar

from ._base import Counts, ParametricCounts, scale_bounding_box
from ._curve import counts_curve
from ._decompose import flux_range, is_sum, pieces_of
from ._piece import Piece


def _add(left: object, right: object) -> "CountsSum":
    are_models = isinstance(left, Model) and isinstance(right, Model)
    return CountsSum(left, right) if are_models else NotImplemented


class Adds:
    """Makes ``+`` give counts again."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # Astropy's metaclass writes its own __add__ into each class, so ours is not inherited.
        cls.__add__ = _add  # type: ignore[operator]

    def __radd__(self, other: object) -> Model:
        starts_sum = isinstance(other, int) and other == 0
        return self if starts_sum else _add(other, self)


class CountsModel(Adds, ParametricCounts):
    """The base of each kind of counts."""


class CountsSum(Adds, Counts, CompoundModel):
    """``a + b``: an astropy compound model that keeps the methods of counts."""

    def __init__(
        self,
        left: Model,
        right: Model,
        name: str | None = None,
        meta: Metadata | None = None,
        product_units: Sequence[Metadata] = ({}, {}),
    ) -> None:
        super().__init__("+", left, right, name=name)
        self.meta = copy.deepcopy(meta)
        # What astropy needs to give a term that is a product its units back after a fit.
        self._product_units = product_units

    @property
    def s_min(self) -> u.Quantity:
        """The flux below which no term has sources."""
        return (flux_range(pieces_of(self))[0] * u.mJy).to(self._flux_unit)

    @property
    def s_max(self) -> u.Quantity:
        """The flux above which no term has sources."""
        return (flux_range(pieces_of(self))[1] * u.mJy).to(self._flux_unit)

    @property
    def _flux_unit(self) -> u.UnitBase:
        return getattr(self.left, "_flux_unit", u.mJy)

    @property
    def _has_units(self) -> bool:
        return any(term._has_units for term in (self.left, self.right))

    @property
    def return_units(self) -> dict[str, u.UnitBase] | None:
        """The unit of dN/dS, which is that of the first term."""
        # Astropy's own property fails on three terms.
        return self[0].return_units

    def _arguments(self) -> dict[str, object]:
        return {"left": self.left, "right": self.right}

    def _scaled(self, factor: float) -> Model:
        terms = [as_counts(term).scaled(factor) for term in (self.left, self.right)]
        result = _like(self, terms, factor)
        is_joint = self._cov_matrix is not None and not self._has_moved()
        if is_joint and result.param_names != self.param_names:
            # A wrapped term hides its parameters, and so their covariance with the other's.
            return ModifiedCounts(self).scaled(factor)
        return result

    def __getitem__(self, index: int | str | slice) -> Model:
        # A term that a fit has marked as changed still answers to the name that it had.
        if isinstance(index, str) and index not in self.submodel_names:
            marked = f"{index} {CHANGED}"
            index = marked if marked in self.submodel_names else index
        return super().__getitem__(index)

    def _data_for(self, term: Model, data: dict[str, Values]) -> dict[str, Values]:
        return {term.inputs[0]: data[self.inputs[0]], term.outputs[0]: data[self.outputs[0]]}

    def without_units_for_data(self, **kwargs: Values) -> "CountsSum":
        """A copy whose parameters are plain numbers in the units of the data."""
        terms, product_units = [], []
        for term in (self.left, self.right):
            term = _like(term, [term.left, term.right]) if is_sum(term) else term
            bare = term.without_units_for_data(**self._data_for(term, kwargs))
            bare, *units = bare if isinstance(bare, tuple) else (bare,)
            terms.append(bare)
            product_units.append(dict(zip(("_left_kwargs", "_right_kwargs"), units, strict=False)))
        return _like(self, terms, product_units=product_units)

    def with_units_from_data(self, **kwargs: Values) -> "CountsSum":
        """A copy with the units that `without_units_for_data` took away."""
        terms = [
            term.with_units_from_data(**self._data_for(term, kwargs), **units)
            for term, units in zip((self.left, self.right), self._product_units, strict=True)
        ]
        model = _like(self, terms)
        carry_errors(self, model)
        return model


def _like(model: CompoundModel, terms: list[Model], factor: float = 1.0, **more: Any) -> CountsSum:
    """A sum of other terms, with the rest of what the user set on `model`."""
    result = CountsSum(terms[0], terms[1], model.name, model.meta, **more)
    result.eqcons.extend(model.eqcons)
    result.ineqcons.extend(model.ineqcons)
    scale_bounding_box(model, result, factor)
    return result


def as_counts(model: CountsLike) -> Counts:
    """The model itself if it has ``cumulative``, ``scaled`` and ``sample``, else a wrapper."""
    if isinstance(model, Counts):
        return model
    if is_sum(model):
        pieces_of(model)
        result = _like(model, copy.deepcopy([model.left, model.right]))
        carry_errors(model, result)
        return result
    return ModifiedCounts(model)


class ModifiedCounts(CountsModel):
    """Any counts, with every flux times `flux_factor`, then times amplitude (S/pivot)^-slope.

    The model inside is a copy, and its own parameters are not fitted.
    """

    amplitude = FitParameter(default=1.0, description="Factor on dN/dS at the pivot")
    slope = FitParameter(default=0.0, description="Addition to the slope")

    def __init__(
        self,
        model: CountsLike,
        amplitude: float = 1.0,
        slope: float = 0.0,
        *,
        pivot: u.Quantity = 1 * u.mJy,
        flux_factor: float = 1.0,
        s_min: u.Quantity | None = None,
        s_max: u.Quantity | None = None,
        **kwargs: Any,
    ) -> None:
        self.inner = copy.deepcopy(model)
        self.read_inner()
        self._flux_factor = as_number(flux_factor, "flux_factor", positive=True)
        self._pivot = as_scalar(pivot, u.mJy, "pivot")
        as_number(self._pivot.value, "pivot", positive=True)
        low, high = flux_range(self._inner_pieces) * u.mJy * self._flux_factor
        super().__init__(
            as_number(amplitude, "amplitude"),
            as_number(slope, "slope"),
            units=getattr(model, "_units", (u.mJy, u.mJy**-1 * u.deg**-2)),
            s_min=low if s_min is None else s_min,
            s_max=high if s_max is None else s_max,
            **kwargs,
        )

    def read_inner(self) -> None:
        """Take a snapshot of the model inside, as is needed whenever that has been changed."""
        self._inner_pieces = pieces_of(self.inner)

    def _shape(self, *parameters: float) -> list[Piece]:
        (slope,) = parameters
        pivot = self._pivot.to_value(u.mJy)
        return [p.scaled(self._flux_factor).tilted(1.0, slope, pivot) for p in self._inner_pieces]

    def _arguments(self) -> dict[str, object]:
        own = {"model": self.inner, "pivot": self._pivot, "flux_factor": self._flux_factor}
        return own | super()._arguments()

    def _brighten(self, factor: float) -> None:
        super()._brighten(factor)
        self._flux_factor, self._pivot = self._flux_factor * factor, self._pivot * factor


def varied(
    model: CountsLike, *, amplitude: float = 1.0, slope: float = 0.0, pivot: u.Quantity
) -> ModifiedCounts:
    """The counts times amplitude (S/pivot)^-slope, over the finite range of their curve."""
    curve = counts_curve(model)
    return ModifiedCounts(
        model, amplitude, slope, pivot=pivot, s_min=curve.s_min * u.mJy, s_max=curve.s_max * u.mJy
    )
