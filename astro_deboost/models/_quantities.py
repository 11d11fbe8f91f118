"""The internal units of the models, and the checks that bring arguments into them."""

from typing import TypeAlias

import astropy.units as u
import numpy as np
from astropy.modeling import Parameter
from astropy.table import Column
from astropy.utils.masked import Masked
from numpy.typing import ArrayLike

from astro_deboost._support._arrays import read_only

#: Numbers with or without a unit, in any of astropy's containers.
Values: TypeAlias = ArrayLike | u.Quantity | Column | Parameter

NUMBER_UNIT = u.arcsec**-2
DNDS_UNIT = NUMBER_UNIT / u.mJy

_EXAMPLES = {
    u.mJy: "a flux density, such as u.mJy",
    u.arcsec: "an angle, such as u.arcsec",
    u.arcsec**2: "a solid angle, such as u.deg**2",
    NUMBER_UNIT: "a number per solid angle, such as u.deg**-2",
    DNDS_UNIT: "a number per flux per solid angle, such as 1 / (u.mJy * u.deg**2)",
}


def unmasked(values: Values) -> Values:
    """Turn a column or parameter into an array or Quantity, with NaN for what a mask hides."""
    if isinstance(values, Parameter):
        return values.value if values.unit is None else values.quantity
    if isinstance(values, Masked):
        return np.where(values.mask, np.nan, 1.0) * values.unmasked
    if isinstance(values, Column | np.ma.MaskedArray):
        plain = np.array(np.ma.filled(np.ma.asarray(values).astype(float), np.nan))
        unit = getattr(values, "unit", None)
        return plain if unit is None else plain << unit
    return values


def require_unit(unit: u.UnitBase | None, like: u.UnitBase, what: str) -> None:
    """Refuse a unit that does not convert to `like`, one of the internal units."""
    if isinstance(unit, u.UnitBase) and unit.is_equivalent(like):
        return
    found = "has no unit" if unit in (None, u.dimensionless_unscaled) else f"is in {unit}"
    raise u.UnitsError(f"{what} {found}, but must be {_EXAMPLES[like]}")


def as_quantity(values: Values, like: u.UnitBase, what: str) -> u.Quantity:
    """Copy to a float64 Quantity in the same unit, which must convert to `like`."""
    values = unmasked(values)
    if isinstance(values, list | tuple):
        values = u.Quantity(values)
    require_unit(getattr(values, "unit", None), like, what)
    return u.Quantity(values, dtype=np.float64)


def as_scalar(value: Values, like: u.UnitBase, what: str) -> u.Quantity:
    """As `as_quantity`, for one value."""
    quantity = as_quantity(value, like, what)
    if not quantity.isscalar:
        raise ValueError(f"{what} must be one value, not an array of shape {quantity.shape}")
    return quantity


def as_numbers(values: Values, what: str) -> np.ndarray:
    """Copy to a float64 array of finite pure numbers."""
    try:
        numbers = np.array(u.Quantity(unmasked(values), dtype=np.float64).to_value(u.one))
    except u.UnitsError:
        raise u.UnitsError(f"{what} must be a pure number, without a unit") from None
    except (TypeError, ValueError):
        raise TypeError(f"{what} must be numeric, not {values!r}") from None
    if not np.isfinite(numbers).all():
        raise ValueError(f"{what} must be finite, with nothing masked")
    return numbers


def as_number(value: Values, what: str, *, positive: bool = False) -> float:
    """As `as_numbers`, for one value."""
    number = as_numbers(value, what)
    if number.ndim:
        raise ValueError(f"{what} must be one number, not an array of shape {number.shape}")
    if positive and number <= 0:
        raise ValueError(f"{what} must be positive, not {number:g}")
    return float(number)


def read_only_view(attribute: str, doc: str) -> property:
    """A property that shows a private array through a view which cannot change it."""
    return property(lambda owner: read_only(getattr(owner, attribute).view()), doc=doc)
