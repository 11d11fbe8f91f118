"""Sums of counts, and other astropy models as counts."""

import copy
from typing import Any

import astropy.units as u
from astropy.modeling import CompoundModel, Model

from ._base import Counts, scale_bounding_box
from ._decompose import flux_range, is_sum, pieces_of
from ._modified import ModifiedCounts


class CountsSum(Counts, CompoundModel):
    """``a + b``: an astropy compound model that keeps the methods of counts."""

    def __init__(
        self, left: Model, right: Model, name: str | None = None, meta: Any = None
    ) -> None:
        super().__init__("+", left, right, name=name)
        self.meta = copy.deepcopy(meta)
        # What astropy needs to give a term that is a product its units back after a fit.
        self._product_units: list[dict[str, Any]] = [{}, {}]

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
        return self.left._has_units or self.right._has_units

    @property
    def return_units(self) -> dict[str, u.UnitBase] | None:
        """The unit of dN/dS, which is that of the first term."""
        # Astropy's own property fails on three terms.
        return self[0].return_units

    def _arguments(self) -> dict[str, Any]:
        return {"left": self.left, "right": self.right}

    def _scaled(self, factor: float) -> "CountsSum":
        return _like(self, [as_counts(term).scaled(factor) for term in self._terms], factor)

    @property
    def _terms(self) -> tuple[Model, Model]:
        return self.left, self.right

    def _data_for(self, term: Model, data: dict[str, Any]) -> dict[str, Any]:
        return {term.inputs[0]: data[self.inputs[0]], term.outputs[0]: data[self.outputs[0]]}

    def without_units_for_data(self, **kwargs: Any) -> "CountsSum":
        """A copy whose parameters are plain numbers in the units of the data."""
        terms, product_units = [], []
        for term in self._terms:
            term = _as_sum(term) if is_sum(term) else term
            bare = term.without_units_for_data(**self._data_for(term, kwargs))
            bare, *units = bare if isinstance(bare, tuple) else (bare,)
            terms.append(bare)
            product_units.append(dict(zip(("_left_kwargs", "_right_kwargs"), units, strict=False)))
        model = _like(self, terms)
        model._product_units = product_units
        return model

    def with_units_from_data(self, **kwargs: Any) -> "CountsSum":
        """A copy with the units that `without_units_for_data` took away."""
        terms = [
            term.with_units_from_data(**self._data_for(term, kwargs), **units)
            for term, units in zip(self._terms, self._product_units, strict=True)
        ]
        model = _like(self, terms)
        model._cov_matrix, model._stds = self.cov_matrix, self.stds
        return model


def _like(model: CompoundModel, terms: list[Model], factor: float = 1.0) -> CountsSum:
    """A sum of other terms, with the rest of what the user set on `model`."""
    result = CountsSum(terms[0], terms[1], model.name, model.meta)
    result.eqcons.extend(model.eqcons)
    result.ineqcons.extend(model.ineqcons)
    scale_bounding_box(model, result, factor)
    return result


def _as_sum(model: CompoundModel) -> CountsSum:
    return _like(model, [model.left, model.right])


def as_counts(model: Any) -> Any:
    """The model itself if it has ``cumulative``, ``scaled`` and ``sample``, else a wrapper."""
    if isinstance(model, Counts):
        return model
    if is_sum(model):
        pieces_of(model)
        return _as_sum(model.copy())
    return ModifiedCounts(model)
