"""One-line descriptions, for reprs and for the metadata of tables."""

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling import CompoundModel, Model

from ._quantities import Values, unmasked


class Described:
    """Something that the arguments of its constructor describe, and make again."""

    def _arguments(self) -> Mapping[str, object]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<{describe(self)}>"


class DescribedModel(Described):
    """For astropy models, which then take table columns too. A masked input gives NaN."""

    def __call__(self, *inputs: Values, **kwargs: Any) -> np.ndarray:
        """Evaluate the model."""
        kwargs = {key: unmasked(value) for key, value in kwargs.items()}
        return super().__call__(*map(unmasked, inputs), **kwargs)  # type: ignore[misc]


def arguments_of(model: "Described | Model") -> Mapping[str, object]:
    """What the constructor needs to make it again. For astropy's own models, the parameters."""
    if isinstance(model, Described):
        return model._arguments()
    return {name: unmasked(getattr(model, name)) for name in model.param_names}


def describe(model: object) -> str:
    """A short line of ASCII about counts, a spectral prior, a population, or a list of them."""
    return _text(model).encode("ascii", "backslashreplace").decode()


def _text(value: object) -> str:
    if isinstance(value, Model) and value.has_user_bounding_box:
        return f"({_model(value)} within {_text(value.bounding_box.bounding_box())})"
    if isinstance(value, (Described, Model)):
        return _model(value)
    if isinstance(value, u.Quantity):
        return f"{_text(value.value)} {value.unit.to_string().removeprefix('1 ')}".rstrip()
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


def _model(model: "Described | Model") -> str:
    if isinstance(model, CompoundModel):
        sides = [
            f"({_text(side)})"
            if isinstance(side, CompoundModel) and not side.op == model.op == "+"
            else _text(side)
            for side in (model.left, model.right)
        ]
        return f" {model.op} ".join(sides)
    name = getattr(model, "name", None)
    arguments = {**({} if name is None else {"name": name}), **arguments_of(model)}
    listed = ", ".join(f"{key}={_text(value)}" for key, value in arguments.items())
    return f"{type(model).__name__}({listed})"
