"""One-line descriptions, for reprs and for the metadata of tables."""

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling import CompoundModel, Model

from ._quantities import unmasked


def describe(model: Any) -> str:
    """A short line of ASCII about counts, a spectral prior, a population, or a list of them."""
    return _text(model).encode("ascii", "backslashreplace").decode()


def _text(value: Any) -> str:
    if isinstance(value, CompoundModel):
        sides = [
            f"({_text(side)})"
            if isinstance(side, CompoundModel) and not side.op == value.op == "+"
            else _text(side)
            for side in (value.left, value.right)
        ]
        return f" {value.op} ".join(sides)
    if hasattr(value, "_arguments"):
        return _call(value, value._arguments())
    if isinstance(value, Model):
        return _call(value, {name: unmasked(getattr(value, name)) for name in value.param_names})
    if isinstance(value, u.Quantity):
        return f"{_text(value.value)} {_unit(value.unit)}".rstrip()
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, np.ndarray) and value.size > 4:
        shape = "x".join(map(str, value.shape))
        return f"[{shape} values, {value.min():.4g} to {value.max():.4g}]"
    if isinstance(value, np.ndarray):
        return _text(value.tolist())
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_text, value)) + "]"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


def _call(model: Any, arguments: dict[str, Any]) -> str:
    if getattr(model, "name", None) is not None:
        arguments = {"name": model.name} | arguments
    listed = ", ".join(f"{key}={_text(value)}" for key, value in arguments.items())
    return f"{type(model).__name__}({listed})"


def _unit(unit: u.UnitBase) -> str:
    return unit.to_string().removeprefix("1 ")
