"""Counts drawn from their own covariance: eq. M41 of docs/method.rst."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, pairwise
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.modeling import CompoundModel, Model

from astro_deboost._support._arrays import Array, even_points, normal_quantile
from astro_deboost._support._types import CountsLike
from astro_deboost.inference.sky._counts import even_grid
from astro_deboost.models.counts._algebra import ModifiedCounts
from astro_deboost.models.counts._curve import CountsCurve, counts_curve

from ._covariance import covariance_of, square_root

_FLUX_STEP, _NUDGE, _LEAST_TOLERANCE = 0.25, 1e-6, 0.05
_CLOSE, _FAR = 0.4, 10.0  # in tolerances: a draw is left as it is, and is left out
_MOST_CORRECTIONS, _REACH = 2, 10.0  # a correction may be of some such number of errors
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


class Draw(NamedTuple):
    step: Array  # of each parameter, or of its logarithm
    curve: CountsCurve


class UncertainCounts:
    """A counts model, and the ``size`` parameters of it that have errors."""

    def __init__(self, model: CountsLike) -> None:
        self._model = copy.deepcopy(model)
        self._wrappers = list(_wrappers(self._model))
        owners = [self._model, *(wrapper.inner for wrapper in self._wrappers)]
        known = [(owner, each) for owner in owners if (each := covariance_of(owner)) is not None]
        self._owners = [(owner, list(each.param_names)) for owner, each in known]
        self.names = [name for _, names in self._owners for name in names]
        self.size = len(self.names)

        owned = [(name, owner) for owner, names in self._owners for name in names]
        free = [getattr(owner, name) for name, owner in owned]
        self._centre = np.array([p.value for p in free], float)
        self._is_log = np.array([is_logarithmic(*pair) for pair in owned], bool)
        self._is_flux = np.array([u.mJy.is_equivalent(p.unit or u.one) for p in free], bool)
        self._low = np.fmin([-np.inf if p.min is None else p.min for p in free], self._centre)
        self._high = np.fmax([np.inf if p.max is None else p.max for p in free], self._centre)
        self._scale = np.where(self._is_log, self._centre, 1.0)
        root, ends = np.zeros((self.size,) * 2), np.cumsum([0, *(len(n) for _, n in self._owners)])
        for (_, each), (start, stop) in zip(known, pairwise(ends), strict=True):
            root[start:stop, start:stop] = square_root(each)
        self._root = root / self._scale[:, None]

    def definition(self) -> list[object]:
        """All that tells one covariance of these counts from another, in any units."""
        covariance = (self._root @ self._root.T).round(12) + 0.0
        return [self.names, covariance, self._low / self._scale, self._high / self._scale]

    def model(self, step: Array) -> CountsLike:
        moved = copy.deepcopy(self)
        moved._move(step)
        return moved._model

    def draws(self, deviates: Iterable[Array]) -> Iterator[Draw]:
        """Eq. M41 for each set of unit normal deviates, leaving out those that are not allowed."""
        moving, curve = copy.deepcopy(self), counts_curve(self._model)
        if not self._root.any():
            return (Draw(np.zeros(self.size), curve) for _ in deviates)
        tangent = moving._tangent(curve)
        return filter(None, (moving._straightened(self._root @ z, tangent) for z in deviates))

    def _tangent(self, curve: CountsCurve) -> "_Tangent":
        flux = np.exp(even_grid(np.log(curve.s_min), np.log(curve.s_max), _FLUX_STEP))
        flux = flux[np.isfinite(curve.log_dnds(flux))]
        centre, rms = curve.log_dnds(flux), np.linalg.norm(self._root, axis=1)
        slopes = np.zeros((self.size, len(flux)))
        for k in np.flatnonzero(rms):
            self._move(_NUDGE * np.eye(self.size)[k])
            slopes[k] = (counts_curve(self._model).log_dnds(flux) - centre) / _NUDGE
        slopes[~np.isfinite(slopes)] = 0.0
        error = np.linalg.norm(self._root.T @ slopes, axis=0)
        tolerance = _LEAST_TOLERANCE + error * (1 + error)
        # Only errors that make up for others' are adjusted, and no flux: its effect is curved.
        unit_root = self._root / np.where(rms > 0, rms, 1.0)[:, None]
        alone = 1 / np.diag(np.linalg.inv(unit_root @ unit_root.T + 1e-9 * np.eye(self.size)))
        freedom = _REACH * rms * np.sqrt(np.maximum(1 - alone, 0.0)) * ~self._is_flux
        design = freedom[:, None] * slopes / tolerance
        gain = freedom[:, None] * np.linalg.solve(design @ design.T + np.eye(self.size), design)
        return _Tangent(flux, centre, slopes, tolerance, gain)

    def _straightened(self, step: Array, tangent: "_Tangent") -> Draw | None:
        """Gauss-Newton steps back to the counts that the covariance's own linear model gives."""
        wanted, best, least = tangent.centre + step @ tangent.slopes, None, np.inf
        worst = np.inf
        for _ in range(_MOST_CORRECTIONS + 1):
            if (curve := self._curve(step)) is None:
                break
            misfit = (curve.log_dnds(tangent.flux) - wanted) / tangent.tolerance
            misfit[~np.isfinite(misfit)] = 0.0
            if misfit @ misfit >= least:
                break
            best, least, worst = Draw(step, curve), misfit @ misfit, np.abs(misfit).max()
            if worst < _CLOSE or not tangent.gain.any():
                break
            step = step - tangent.gain @ misfit
        return best if worst < _FAR else None

    def _curve(self, step: Array) -> CountsCurve | None:
        """None beyond a parameter's bounds, or where the counts would be refused as a prior."""
        values = self._values(step)
        if ((values < self._low) | (values > self._high)).any():
            return None
        try:
            self._move(step)
            return counts_curve(self._model)
        except ValueError:
            return None

    def _values(self, step: Array) -> Array:
        ratio = np.exp(np.clip(step, -_WIDEST_LOG, _WIDEST_LOG))
        return np.where(self._is_log, self._centre * ratio, self._centre + step)

    def _move(self, step: Array) -> None:
        values = iter(self._values(step))
        for owner, names in self._owners:
            set_values(owner, names, np.fromiter(values, float, len(names)))
        for wrapper in reversed(self._wrappers):
            wrapper.read_inner()


class _Tangent(NamedTuple):
    """ln dN/dS as a linear function of the step."""

    flux: Array
    centre: Array
    slopes: Array  # [parameter, flux]
    tolerance: Array
    gain: Array  # from a misfit, in tolerances, to the step that undoes it


def _wrappers(model: Model) -> Iterator[ModifiedCounts]:
    """The terms that hide another model's parameters, outermost first."""
    if isinstance(model, CompoundModel):
        yield from _wrappers(model.left)
        yield from _wrappers(model.right)
    elif isinstance(model, ModifiedCounts):
        yield model
        yield from _wrappers(model.inner)


def allowed_draws(counts: Sequence[UncertainCounts], size: int) -> list[list[Draw]]:
    """``size`` draws of each of several independent models."""
    dimensions, result = np.cumsum([0, *(each.size for each in counts)]), []
    for each, (start, stop) in zip(counts, pairwise(dimensions), strict=True):
        points = _deviates(max(dimensions[-1], 1), (size + 1) // 2)
        result.append(list(islice(each.draws(point[start:stop] for point in points), size)))
        if len(result[-1]) < size:
            raise ValueError(
                f"Hardly any draw from the covariance of {each.names} is within their bounds and "
                "gives sensible counts. Fix those that are at a bound or hardly constrained."
            )
    return result


def counts_draws(model: CountsLike, size: int) -> Iterator[CountsLike]:
    """Copies of a model that are spread evenly through its covariance, the same every time."""
    uncertain = UncertainCounts(model)
    return (uncertain.model(draw.step) for draw in allowed_draws([uncertain], size)[0])


def _deviates(dimension: int, pairs: int) -> Iterator[Array]:
    """Fixed points in opposite pairs. Each round of them has the unit covariance exactly."""
    pairs = max(pairs, 2 * dimension)
    for uniform in np.split(even_points(pairs * _MOST_ROUNDS, dimension), _MOST_ROUNDS, axis=1):
        normal = normal_quantile(uniform)
        values, axes = np.linalg.eigh(normal @ normal.T / pairs)
        for point in ((axes / np.sqrt(values)) @ axes.T @ normal).T:
            yield point
            yield -point
