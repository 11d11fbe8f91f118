"""Any astropy model as pieces. Ours know their own; other models are probed."""

import copy
from functools import partial

import astropy.units as u
import numpy as np
from astropy.modeling import CompoundModel, Model

from astro_deboost.models._quantities import DNDS_UNIT, as_scalar, require_unit

from ._piece import Piece, within

_PROBES = 1000
_ZOOMS = 4  # each narrows an edge by _PROBES, which ends within rounding of it
_UNDERFLOW = 1e-290  # values this near the smallest float may have lost their digits


def pieces_of(model: Model) -> list[Piece]:
    """A snapshot of a counts model, or the reason that it is not one."""
    _require_one_input(model)
    low, high = _bounding_box(model)
    if is_sum(model):
        pieces = pieces_of(model.left) + pieces_of(model.right)
    elif hasattr(model, "_own_pieces"):
        pieces = model._own_pieces()
    else:
        pieces = _probe(copy.deepcopy(model), low, high)
    return within(pieces, low, high)


def is_sum(model: Model) -> bool:
    """Whether the model is ``a + b``, made by astropy or by us."""
    return isinstance(model, CompoundModel) and model.op == "+"


def flux_range(pieces: list[Piece]) -> tuple[float, float]:
    """The faintest and brightest flux of any source, in mJy."""
    if not pieces:
        raise ValueError("the counts are zero at every flux: check their amplitude and limits")
    return min(piece.low for piece in pieces), max(piece.high for piece in pieces)


def _require_one_input(model: Model) -> None:
    if not isinstance(model, Model):
        found = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
        raise TypeError(
            f"counts must be an astropy model of dN/dS, not {found}: use SchechterCounts(...), "
            "published_counts(name) or TabulatedCounts.read(path), for example"
        )
    if (model.n_inputs, model.n_outputs, len(model)) != (1, 1, 1):
        raise TypeError(
            f"counts must be one model, from flux to dN/dS, but this {type(model).__name__} has "
            f"{model.n_inputs} inputs, {model.n_outputs} outputs and {len(model)} parameter sets"
        )


def _bounding_box(model: Model) -> tuple[float, float]:
    try:
        box = model.bounding_box.bounding_box()
    except NotImplementedError:
        return 0.0, np.inf
    # Astropy reads a bare bounding box in the model's input unit.
    unit = (model.input_units or {}).get(model.inputs[0])
    ends = [end if isinstance(end, u.Quantity) or unit is None else end * unit for end in box]
    what = f"the bounding_box of the counts model {type(model).__name__}"
    low, high = (float(as_scalar(end, u.mJy, what).to_value(u.mJy)) for end in ends)
    return max(low, 0.0), high


def _probe(model: Model, low: float, high: float) -> list[Piece]:
    """One piece for each stretch of flux over which the model is not zero."""
    if not low < high:
        return []
    formula = partial(_log_dnds, model)
    searched = Piece(formula, low, high).closed()
    flux = np.geomspace(searched.low, searched.high, _PROBES)
    positive, jumps = _is_positive(model, flux), _inner_limits(model)
    ends = [
        _edge(model, flux[i + 1 - positive[i]], flux[i + positive[i]], jumps)
        for i in np.flatnonzero(np.diff(positive))
    ]
    ends = [low] * bool(positive[0]) + ends + [high] * bool(positive[-1])
    return [Piece(formula, a, b, jumps=jumps) for a, b in zip(ends[::2], ends[1::2], strict=True)]


def _edge(model: Model, inside: float, outside: float, likely: tuple[float, ...]) -> float:
    """The last flux with sources on the way from `inside` to `outside`."""
    for limit in (limit for limit in likely if (limit - inside) * (outside - limit) >= 0):
        beyond = limit * (1 + np.sign(outside - inside) * 1e-10)
        if _is_positive(model, np.array([limit, beyond])).tolist() == [True, False]:
            return limit
    for _ in range(_ZOOMS):
        flux = np.linspace(inside, outside, _PROBES)
        first_zero = 1 + np.argmin(np.append(_is_positive(model, flux[1:-1]), False))
        inside, outside = flux[first_zero - 1], flux[first_zero]
    return float(inside)


def _inner_limits(model: Model) -> tuple[float, ...]:
    """The limits of our models inside an expression such as ``(a + b) * Const1D(2)``."""
    if hasattr(model, "_own_pieces"):
        ends = (end for piece in pieces_of(model) for end in (piece.low, piece.high))
        return tuple(end for end in ends if 0 < end < np.inf)
    if isinstance(model, CompoundModel):
        return _inner_limits(model.left) + _inner_limits(model.right)
    return ()


def _is_positive(model: Model, flux: np.ndarray) -> np.ndarray:
    return _evaluate(model, flux).value > _UNDERFLOW


def _log_dnds(model: Model, flux: np.ndarray) -> np.ndarray:
    if flux.size == 0:
        return np.empty(flux.shape)
    dnds = _evaluate(model, np.ravel(flux))
    with np.errstate(divide="ignore"):
        return (np.log(dnds.value) + np.log(dnds.unit.to(DNDS_UNIT))).reshape(flux.shape)


def _evaluate(model: Model, flux: np.ndarray) -> u.Quantity:
    what = f"the counts model {type(model).__name__}"
    try:
        with np.errstate(all="ignore"):
            dnds = model(_in_input_unit(model, flux))
    except (u.UnitsError, u.UnitTypeError) as error:
        raise u.UnitsError(
            f"{what} does not take a flux with a unit: give its parameters units ({error})"
        ) from error
    require_unit(getattr(dnds, "unit", None), DNDS_UNIT, f"the output of {what}")
    if dnds.shape != flux.shape:
        raise ValueError(f"{what} must give one dN/dS for each flux: make its parameters scalars")
    bad = np.flatnonzero(~(np.isfinite(dnds.value) & (dnds.value >= 0)))
    if bad.size:
        value = dnds.value[bad[0]]
        fault = "NaN" if np.isnan(value) else "negative" if value < 0 else "infinite"
        raise ValueError(
            f"{what} is {fault} at {flux[bad[0]]:.4g} mJy: correct it, or set its bounding_box "
            "to the fluxes over which it holds"
        )
    return dnds


def _in_input_unit(model: Model, flux: np.ndarray) -> u.Quantity:
    """Convert here, so that rounding cannot step off the end of a model that is a table."""
    points = getattr(model, "points", None)
    if isinstance(points, tuple) and isinstance(points[0], u.Quantity):
        return (flux << u.mJy).to(points[0].unit).clip(points[0].min(), points[0].max())
    return flux << u.mJy
