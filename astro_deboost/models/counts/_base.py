"""What all counts models share: limits, units, integrals and fitting."""

import copy
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, Self

import astropy.units as u
import numpy as np
from astropy.modeling import Fittable1DModel, Model, Parameter

from astro_deboost._support._types import Seed
from astro_deboost.models._claims import (
    FitParameter,
    WithErrors,
    WithOrigin,
    carry_errors,
    note_scaling,
)
from astro_deboost.models._quantities import (
    DNDS_UNIT,
    NUMBER_UNIT,
    Values,
    as_number,
    as_quantity,
    as_scalar,
    require_unit,
    unmasked,
)

from ._decompose import pieces_of
from ._integrate import Cells
from ._piece import Piece, log_sum, within

MAX_SOURCES = 100_000_000


class Counts(WithErrors):
    """The methods of every counts model, single or a sum. Calling one gives dN/dS."""

    @property
    def _flux_unit(self) -> u.UnitBase:
        raise NotImplementedError

    def cumulative(self, flux: u.Quantity) -> u.Quantity:
        """The number of sources brighter than a flux, N(>S).

        Parameters
        ----------
        flux : `~astropy.units.Quantity`
            Flux densities, of any shape.

        Returns
        -------
        `~astropy.units.Quantity`
            Sources per square degree; infinite where the integral diverges.
        """
        mjy = np.asarray(as_quantity(flux, u.mJy, "flux").to_value(u.mJy))
        flat = mjy.ravel()
        number = np.where(np.isnan(flat), np.nan, 0.0)
        for piece in pieces_of(self):
            number += Cells(piece, flat).number_above(flat)
        return (number.reshape(mjy.shape) << NUMBER_UNIT).to(u.deg**-2)

    def sample(self, area: u.Quantity, rng: Seed = None) -> u.Quantity:
        """Draw the fluxes of the sources in a patch of sky.

        Parameters
        ----------
        area : `~astropy.units.Quantity`
            The solid angle of the patch.
        rng : int or `numpy.random.Generator`, optional
            The seed or source of the random numbers.

        Returns
        -------
        `~astropy.units.Quantity`
            A Poisson-distributed number of fluxes, in random order.

        Raises
        ------
        ValueError
            If more than 100 million sources are expected.
        """
        area = as_scalar(area, u.arcsec**2, "area")
        if not 0 <= area.value < np.inf:
            raise ValueError(f"area must be finite and not negative, not {area}")
        parts = [Cells(piece) for piece in pieces_of(self)]
        expected = _expected_numbers(parts, area)
        rng = np.random.default_rng(rng)
        numbers = rng.poisson(expected)
        flux = np.empty(numbers.sum())
        for cells, share in zip(parts, np.split(flux, np.cumsum(numbers)), strict=False):
            cells.draw(share, rng)
        if len(parts) > 1:
            rng.shuffle(flux)
        flux *= u.mJy.to(self._flux_unit)
        return flux << self._flux_unit

    def scaled(self, factor: float) -> Model:
        """The counts of the same sources, each `factor` times as bright.

        Parameters
        ----------
        factor : float
            The ratio of new to old flux, such as ``(nu_new / nu_old) ** alpha``.

        Returns
        -------
        `~astropy.modeling.Model`
            New counts, whose limits and errors have moved with the fluxes.
        """
        model = self._scaled(as_number(factor, "factor", positive=True))
        carry_errors(self, model)
        return model

    def _scaled(self, factor: float) -> Model:
        raise NotImplementedError


def _expected_numbers(parts: list[Cells], area: u.Quantity) -> np.ndarray:
    for end, side, limit in ((0, "faint", "s_min"), (1, "bright", "s_max")):
        if any(np.isinf(cells.tails[end]) for cells in parts):
            raise ValueError(
                f"these counts hold an infinite number of {side} sources, so they cannot be "
                f"sampled: give the model an {limit}"
            )
    expected = np.array([cells.total for cells in parts]) * area.to_value(u.arcsec**2)
    total = expected.sum()
    if not total <= MAX_SOURCES:
        raise ValueError(
            f"{area:g} holds about {total:.3g} sources, which would take {total * 8e-9:.3g} GB of "
            f"memory; the limit is {MAX_SOURCES:.0e} sources. Raise s_min, or draw smaller areas "
            "one at a time"
        )
    return expected


class ParametricCounts(WithOrigin, Counts, Fittable1DModel):
    """Counts that are an amplitude times a shape, between two limits.

    A subclass declares its parameters and gives `_shape`. Astropy's fitters strip the units from
    the parameters and the data; `_bare_units` then says what the plain numbers mean.
    """

    # The powers of flux and of dN/dS in each parameter that has a unit.
    _dimensions: Mapping[str, tuple[int, int]] = {}
    _positive: tuple[str, ...] = ()
    _has_amplitude = True  # as its first parameter

    def __init__(
        self,
        *parameters: Values,
        units: tuple[u.UnitBase, u.UnitBase],
        s_min: u.Quantity | None,
        s_max: u.Quantity | None,
        **kwargs: Any,
    ) -> None:
        self._bare_units = units
        self._stripped = False
        self._set_limits(0 if s_min is None else s_min, np.inf if s_max is None else s_max)
        super().__init__(*parameters, **copy.deepcopy(kwargs))
        self._checked_parameters()

    def _declare(self, names: list[str]) -> None:
        """Give this one model its parameters. Astropy's polynomials share theirs in the class."""
        self.param_names = tuple(names)
        for name in names:
            parameter = self.__dict__[name] = FitParameter(name)
            parameter.model = self

    def _shape(self, *parameters: float) -> list[Piece]:
        """The counts for an amplitude of 1, given the other parameters in internal units."""
        raise NotImplementedError

    def _with_amplitude(self, parameters: list[float]) -> list[float]:
        """The amplitude, then the parameters of the shape."""
        return parameters if self._has_amplitude else [1.0, *parameters]

    @property
    def s_min(self) -> u.Quantity:
        """The flux below which there are no sources."""
        return self._limits[0].copy()

    @s_min.setter
    def s_min(self, value: u.Quantity) -> None:
        self._set_limits(value, self.s_max)

    @property
    def s_max(self) -> u.Quantity:
        """The flux above which there are no sources."""
        return self._limits[1].copy()

    @s_max.setter
    def s_max(self, value: u.Quantity) -> None:
        self._set_limits(self.s_min, value)

    def _set_limits(self, s_min: Values, s_max: Values) -> None:
        low, high = self._limit(s_min, "s_min"), self._limit(s_max, "s_max")
        if not (low.value >= 0 and low < high):
            raise ValueError(f"the limits need 0 <= s_min < s_max, but are {low:g} and {high:g}")
        self._limits = (low, high)

    def _limit(self, value: Values, what: str) -> u.Quantity:
        if isinstance(value, int | float) and value in (0, np.inf):  # the same in every unit
            return float(value) * self._bare_units[0]
        return as_scalar(value, u.mJy, what)

    @property
    def _units(self) -> tuple[u.UnitBase, u.UnitBase]:
        """The units of flux and of dN/dS."""
        return self._bare_units

    @property
    def _flux_unit(self) -> u.UnitBase:
        return self._units[0]

    @property
    def _has_units(self) -> bool:
        return not self._stripped and all(
            getattr(self, name).unit is not None for name in self._dimensions
        )

    @property
    def input_units(self) -> dict[str, u.UnitBase] | None:
        """The unit of flux."""
        return {self.inputs[0]: self._units[0]} if self._has_units else None

    @property
    def return_units(self) -> dict[str, u.UnitBase] | None:
        """The unit of dN/dS."""
        return {self.outputs[0]: self._units[1]} if self._has_units else None

    def _parameter_units(self, flux: u.UnitBase, dnds: u.UnitBase) -> dict[str, u.UnitBase]:
        return {name: _unit(flux, dnds, *powers) for name, powers in self._dimensions.items()}

    def _with_units(self, values: Iterable[Values]) -> dict[str, u.Quantity]:
        """Values of the parameters by name, with any units that a fitter took away."""
        named = dict(zip(self.param_names, values, strict=True))
        for name, unit in self._parameter_units(*self._units).items():
            if not isinstance(named[name], u.Quantity):
                # A fitter may step below zero, where only the size matters.
                value = named[name] * unit
                named[name] = abs(value) if name in self._positive else value
        return named

    def _current(self) -> dict[str, u.Quantity]:
        return self._with_units(unmasked(getattr(self, name)) for name in self.param_names)

    def _arguments(self) -> dict[str, object]:
        return self._current() | {"s_min": self.s_min, "s_max": self.s_max}

    def _internal(self, named: dict[str, u.Quantity]) -> list[float]:
        units = self._parameter_units(u.mJy, DNDS_UNIT)
        return [
            value.to_value(units.get(name, u.one)) if isinstance(value, u.Quantity) else value
            for name, value in named.items()
        ]

    def _checked_parameters(self) -> list[float]:
        """The amplitude and the rest, in internal units. They can change, so each use checks."""
        named = self._current()
        labels = {name: f"{name} of {type(self).__name__}" for name in named}
        values = list(map(as_number, self._internal(named), labels.values()))
        for name, value in zip(named, values, strict=True):
            if name in self._positive and value <= 0:
                raise ValueError(f"{labels[name]} must be positive, not {named[name]:g}")
        values = self._with_amplitude(values)
        if values[0] < 0:
            name = self.param_names[0]
            raise ValueError(f"{labels[name]} is {named[name]:g}, but counts cannot be negative")
        return values

    def _limited_shape(self, parameters: list[float]) -> list[Piece]:
        low, high = (float(limit.to_value(u.mJy)) for limit in self._limits)
        return within(self._shape(*parameters), low, high)

    def _own_pieces(self) -> list[Piece]:
        amplitude, *others = self._checked_parameters()
        return [piece.tilted(amplitude) for piece in self._limited_shape(others) if amplitude > 0]

    def evaluate(self, flux: Values, *parameters: Values) -> np.ndarray:
        """dN/dS for the given parameters. Plain numbers are in the model's own units."""
        flux_unit, dnds_unit = self._units
        amplitude, *others = self._with_amplitude(self._internal(self._with_units(parameters)))
        with_unit = isinstance(flux, u.Quantity)
        mjy = as_quantity(flux if with_unit else flux * flux_unit, u.mJy, "flux").to_value(u.mJy)
        with np.errstate(over="ignore", under="ignore"):
            shape = np.exp(log_sum(self._limited_shape(others), mjy))
            dnds = amplitude * DNDS_UNIT.to(dnds_unit) * shape
        return dnds << dnds_unit if with_unit else dnds

    def _scaled(self, factor: float) -> Model:
        model = self.copy()
        model._brighten(factor)
        note_scaling(self, model, factor)
        scale_bounding_box(self, model, factor)
        return model

    def _brighten(self, factor: float) -> None:
        """Multiply every flux of this model, in place."""
        self._limits = (self.s_min * factor, self.s_max * factor)
        for name, (flux_power, dnds_power) in self._dimensions.items():
            _rescale(getattr(self, name), factor ** (flux_power - dnds_power))

    def _data_units(self, flux: u.UnitBase, dnds: u.UnitBase) -> tuple[u.UnitBase, u.UnitBase]:
        require_unit(flux, u.mJy, "the flux to fit")
        require_unit(dnds, DNDS_UNIT, "the dN/dS to fit")
        return flux, dnds

    def without_units_for_data(self, **kwargs: Values) -> Self:
        """A copy whose parameters and bounds are plain numbers in the units of the data."""
        data = (kwargs[self.inputs[0]], kwargs[self.outputs[0]])
        units = self._data_units(*(getattr(values, "unit", None) for values in data))
        model = self.copy()
        model._strip(units)
        return model

    def _strip(self, units: tuple[u.UnitBase, u.UnitBase]) -> None:
        current = self._current()
        for name, unit in self._parameter_units(*units).items():
            _rescale(getattr(self, name), current[name].unit.to(unit))
            getattr(self, name)._set_unit(None, force=True)
        self._bare_units, self._stripped = units, True

    def with_units_from_data(self, **kwargs: Values) -> Self:
        """A copy with the units that `without_units_for_data` took away."""
        model, current = self.copy(), self._current()
        for name in self._dimensions:
            getattr(model, name).quantity = current[name]
        model._stripped = False
        carry_errors(self, model)
        return model

    def _parameter_units_for_data_units(
        self, inputs_unit: dict[str, u.UnitBase], outputs_unit: dict[str, u.UnitBase]
    ) -> dict[str, u.UnitBase]:
        # Only astropy's own compound models come here. They convert the parameters, and give us
        # no chance to convert a limit or a table.
        units = self._data_units(*inputs_unit.values(), *outputs_unit.values())
        if "s0" in self._dimensions:  # the parameters alone then fix the formula's units
            limited = any(0 < limit.value < np.inf for limit in self._limits)
            safe = not limited or units[0] == self._bare_units[0]
        else:
            safe = units == self._bare_units
        if not safe:
            raise u.UnitsError(
                f"{type(self).__name__} is in {self._bare_units[0]} and {self._bare_units[1]}, "
                f"and cannot be fitted in {units[0]} and {units[1]} inside this compound model: "
                "make it the first term of the sum, or use one set of units"
            )
        return self._parameter_units(*units)


@lru_cache(256)
def _unit(flux: u.UnitBase, dnds: u.UnitBase, flux_power: int, dnds_power: int) -> u.UnitBase:
    return flux**flux_power * dnds**dnds_power


def scale_bounding_box(old: Model, new: Model, factor: float) -> None:
    """Give `new` the bounding box that the user set on `old`, times `factor`."""
    if old.has_user_bounding_box:
        new.bounding_box = tuple(end * factor for end in old.bounding_box.bounding_box())


def _rescale(parameter: Parameter, factor: float) -> None:
    parameter.value = parameter.value * factor
    parameter.bounds = tuple(end if end is None else end * factor for end in parameter.bounds)
