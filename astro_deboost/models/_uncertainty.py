"""Counts drawn from their own covariance: eq. M50 of docs/method.rst."""

import copy
from collections.abc import Iterator, Sequence
from itertools import islice

import astropy.units as u
import numpy as np
from astropy.modeling import CompoundModel, Model

from astro_deboost._support._arrays import Array, even_points
from astro_deboost._support._types import CountsLike
from astro_deboost.models.counts._algebra import ModifiedCounts
from astro_deboost.models.counts._curve import CountsCurve, counts_curve

from ._covariance import covariance_of, square_root

_PAIRS = 128  # of opposite points in each round
_MOST_ROUNDS = 40
_WIDEST_LOG = 30.0  # no draw moves a positive parameter further, in its logarithm


def is_logarithmic(name: str, model: Model) -> bool:
    """Whether a parameter is an amplitude or a flux, whose errors are closer to lognormal."""
    parameter = getattr(model, name)
    has_unit = parameter.unit not in (None, u.one)
    return bool(parameter.value > 0 and (has_unit or name.startswith("amplitude")))


def set_values(model: Model, names: Sequence[str], values: Array) -> None:
    """Change these parameters in place, and those that are tied to them."""
    for name, value in zip(names, values, strict=True):
        getattr(model, name).value = value
    for name in model.param_names:
        if (parameter := getattr(model, name)).tied:
            parameter.value = u.Quantity(parameter.tied(model), parameter.unit).value


class _Block:
    """The parameters of one model that have errors."""

    def __init__(self, model: Model) -> None:
        covariance = covariance_of(model)
        self.model, self.names = model, [] if covariance is None else list(covariance.param_names)
        self.root = np.zeros((0, 0)) if covariance is None else square_root(covariance)
        parameters = [getattr(model, name) for name in self.names]
        self._centre = np.array([parameter.value for parameter in parameters], float)
        self._is_log = np.array([is_logarithmic(name, model) for name in self.names], bool)
        self._low = np.array([-np.inf if p.min is None else p.min for p in parameters])
        self._high = np.array([np.inf if p.max is None else p.max for p in parameters])

    def definition(self) -> list[object]:
        scale = np.where(self._is_log, self._centre, 1.0)
        root = self.root / scale[:, None]
        return [self.names, (root @ root.T).round(12) + 0.0, self._low / scale, self._high / scale]

    def values(self, deviates: Array) -> Array:
        """Eq. M50."""
        step = self.root @ deviates
        log_ratio = np.divide(step, self._centre, np.zeros_like(step), where=self._is_log)
        ratio = np.exp(np.clip(log_ratio, -_WIDEST_LOG, _WIDEST_LOG))
        return np.where(self._is_log, self._centre * ratio, self._centre + step)

    def allows(self, values: Array) -> bool:
        return bool(
            (((values >= self._low) & (values <= self._high)) | (values == self._centre)).all()
        )


class UncertainCounts:
    """A counts model as a function of ``size`` independent unit normal deviates."""

    def __init__(self, model: CountsLike) -> None:
        self._model = copy.deepcopy(model)
        self._wrappers = list(_wrappers(self._model))
        owners = [self._model, *(wrapper.inner for wrapper in self._wrappers)]
        self._blocks = [block for block in map(_Block, owners) if block.root.any()]
        self.names = [name for block in self._blocks for name in block.names]
        self.size = len(self.names)

    def definition(self) -> list[object]:
        """All that tells one covariance of these counts from another, in any units."""
        return [block.definition() for block in self._blocks]

    def curve(self, deviates: Array) -> CountsCurve | None:
        """None beyond a parameter's bounds, or where the counts would be refused as a prior."""
        try:
            return counts_curve(self._model) if self._move(deviates) else None
        except ValueError:
            return None

    def model(self, deviates: Array) -> CountsLike:
        moved = copy.deepcopy(self)
        moved._move(deviates)
        return moved._model

    def _move(self, deviates: Array) -> bool:
        parts = np.split(deviates, np.cumsum([len(block.names) for block in self._blocks]))
        for block, part in zip(self._blocks, parts, strict=False):
            values = block.values(part)
            if not block.allows(values):
                return False
            set_values(block.model, block.names, values)
        for wrapper in reversed(self._wrappers):
            wrapper.read_inner()
        return True


def _wrappers(model: Model) -> Iterator[ModifiedCounts]:
    """The terms that hide another model's parameters, outermost first."""
    if isinstance(model, CompoundModel):
        yield from _wrappers(model.left)
        yield from _wrappers(model.right)
    elif isinstance(model, ModifiedCounts):
        yield model
        yield from _wrappers(model.inner)


def allowed_draws(
    counts: Sequence[UncertainCounts], size: int
) -> list[list[tuple[Array, CountsCurve]]]:
    """For each of several independent models, the deviates and the counts of ``size`` draws."""
    dimensions, result = np.cumsum([0, *(each.size for each in counts)]), []
    for each, start in zip(copy.deepcopy(counts), dimensions, strict=False):
        if not each.size:
            result.append([(np.zeros(0), counts_curve(each.model(np.zeros(0))))] * size)
            continue
        points = (point[start : start + each.size] for point in _deviates(dimensions[-1]))
        curves = ((point, curve) for point in points if (curve := each.curve(point)) is not None)
        result.append(list(islice(curves, size)))
        if len(result[-1]) < size:
            raise ValueError(
                f"Hardly any draw from the covariance of {each.names} is within their bounds and "
                "gives finite counts. Fix those that are at a bound, or set s_min and s_max."
            )
    return result


def counts_draws(model: CountsLike, size: int) -> Iterator[CountsLike]:
    """Copies of a model that are spread evenly through its covariance, the same every time."""
    uncertain = UncertainCounts(model)
    return (uncertain.model(point) for point, _ in allowed_draws([uncertain], size)[0])


def _deviates(dimension: int) -> Iterator[Array]:
    """Fixed points in opposite pairs. Each round of them has the unit covariance exactly."""
    from scipy.special import ndtri

    pairs = max(_PAIRS, 2 * dimension)
    for uniform in np.split(even_points(pairs * _MOST_ROUNDS, dimension), _MOST_ROUNDS, axis=1):
        normal = ndtri(uniform)
        values, axes = np.linalg.eigh(normal @ normal.T / pairs)
        for point in ((axes / np.sqrt(values)) @ axes.T @ normal).T:
            yield point
            yield -point
