"""The search for the best fit: many cheap steps on a rough model, which a few exact ones mend."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._parallel import with_progress

from ._joint import Joint

_MOST_STEPS, _MOST_ROUNDS, _MOST_SLOPES = 60, 12, 3
# Squared distances, in standard deviations.
_CONVERGED, _ROUGHLY, _NEAR, _SETTLED = 0.005, 0.2, 4.0, 0.1


@dataclass(frozen=True)
class Point:
    """``slopes`` is d ln mu / d theta. ``promise`` is twice the gain that one more step offers."""

    theta: Array
    log_mu: Array
    slopes: Array
    information: Array
    gradient: Array
    promise: float


def maximise(joint: Joint, start: Array, progress: bool) -> tuple[Point, bool]:
    """The best point, and whether the search converged."""
    *_, last = with_progress(_rounds(joint, start), None, "Fitting the counts", progress)
    return last


def _rounds(joint: Joint, start: Array) -> Iterator[tuple[Point, bool]]:
    point = descend(joint, np.clip(start, joint.low, joint.high))
    theta, moved, reach, least = point.theta, np.inf, 1.0, np.inf
    sloped_at: list[Array] = []
    for number in range(_MOST_ROUNDS):
        yield point, False
        joint.correct(theta)
        cost = joint.cost(theta, joint.log_expected(theta))
        overshot, least = cost > least + 0.5, min(least, cost)
        reach = max(reach / 2, 0.25) if overshot else min(1.5 * reach, 1.0)
        is_stale = not sloped_at or _distance(point, sloped_at[-1]) > _NEAR
        is_worth_it = overshot or moved < 4 * _NEAR or number >= 3
        if is_stale and is_worth_it and len(sloped_at) < _MOST_SLOPES:
            joint.correct_slopes()
            sloped_at.append(theta)
            is_stale = False
        point = descend(joint, theta, _CONVERGED if sloped_at else _ROUGHLY)
        theta, moved = theta + reach * (point.theta - theta), _distance(point, theta)
        if moved < _SETTLED and (not is_stale or len(sloped_at) == _MOST_SLOPES):
            break
    yield point, moved < 1 and point.promise < 0.2


def _distance(point: Point, theta: Array) -> float:
    return float((point.theta - theta) @ point.information @ (point.theta - theta))


def _linearised(joint: Joint, theta: Array, log_mu: Array) -> Point:
    slopes, mu = joint.slopes(joint.log_expected, theta, log_mu), np.exp(log_mu)
    flat, observed = slopes.reshape(len(theta), -1), joint.observed
    gradient = flat @ (joint.weight * (observed - mu)).ravel()
    gradient -= joint.precision @ (theta - joint.start)
    held = np.where(gradient > 0, theta >= joint.high, theta <= joint.low)
    # Where a bin holds far more than is expected, its count is the better weight.
    weight = joint.weight * np.maximum(mu, observed - 3 * np.sqrt(observed * mu))
    information = (flat * weight.ravel()) @ flat.T + joint.precision
    information += np.diag(np.where(held, 1e30, 1e-2))
    promise = float(gradient @ np.linalg.solve(information, gradient))
    return Point(theta, log_mu, slopes, information, gradient, promise)


def descend(joint: Joint, theta: Array, tolerance: float = _ROUGHLY) -> Point:
    """Fisher scoring with Levenberg's damping."""
    point, damping = _linearised(joint, theta, joint.log_expected(theta)), 0.1
    for _ in range(_MOST_STEPS):
        if point.promise < tolerance:
            break
        cost = joint.cost(point.theta, point.log_mu)
        for _ in range(8):
            step = np.linalg.solve(point.information + damping * np.eye(len(theta)), point.gradient)
            step /= max(np.abs(step).max(), 1.0)
            trial = np.clip(point.theta + step, joint.low, joint.high)
            try:
                if joint.cost(trial, log_mu := joint.log_expected(trial)) < cost:
                    point, damping = _linearised(joint, trial, log_mu), damping / 10
                    break
            except ValueError:  # The step led to counts that diverge.
                pass
            damping = max(10 * damping, np.linalg.eigvalsh(point.information)[0])
        else:
            break
    return point
