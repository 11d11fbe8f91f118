"""Counts made from another model: wrapped, tilted or moved in flux."""

import copy
from typing import Any

import astropy.units as u
from astropy.modeling import Model, Parameter

from astro_deboost.models._quantities import as_number, as_scalar

from ._base import CountsModel
from ._curve import counts_curve
from ._decompose import flux_range, pieces_of
from ._piece import Piece


class ModifiedCounts(CountsModel):
    """Any counts, with every flux times `flux_factor`, then times amplitude (S/pivot)^-slope.

    The model inside is a copy, and its own parameters are not fitted.
    """

    amplitude = Parameter(default=1.0, description="Factor on dN/dS at the pivot")
    slope = Parameter(default=0.0, description="Addition to the slope")

    def __init__(
        self,
        model: Model,
        amplitude: float = 1.0,
        slope: float = 0.0,
        *,
        pivot: u.Quantity = 1 * u.mJy,
        flux_factor: float = 1.0,
        s_min: u.Quantity | None = None,
        s_max: u.Quantity | None = None,
        **kwargs: Any,
    ) -> None:
        self._inner_pieces = pieces_of(model)
        self._inner = copy.deepcopy(model)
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

    def _shape(self, *parameters: Any) -> list[Piece]:
        (slope,) = parameters
        pivot = self._pivot.to_value(u.mJy)
        return [p.scaled(self._flux_factor).tilted(1.0, slope, pivot) for p in self._inner_pieces]

    def _arguments(self) -> dict[str, Any]:
        own = {"model": self._inner, "pivot": self._pivot, "flux_factor": self._flux_factor}
        return own | super()._arguments()

    def _scaled(self, factor: float) -> "ModifiedCounts":
        model = super()._scaled(factor)
        model._flux_factor = self._flux_factor * factor
        model._pivot = self._pivot * factor
        return model


def varied(
    model: Model, *, amplitude: float = 1.0, slope: float = 0.0, pivot: u.Quantity
) -> ModifiedCounts:
    """The counts times amplitude (S/pivot)^-slope, over the finite range of their curve."""
    curve = counts_curve(model)
    return ModifiedCounts(
        model, amplitude, slope, pivot=pivot, s_min=curve.s_min * u.mJy, s_max=curve.s_max * u.mJy
    )
