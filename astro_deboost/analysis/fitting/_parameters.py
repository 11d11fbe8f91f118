"""A model's free parameters as a vector, and the weak prior on them."""

import copy
import re
from collections.abc import Iterator

import astropy.units as u
import numpy as np

from astro_deboost._support._arrays import Array
from astro_deboost._support._types import CountsLike
from astro_deboost.models._covariance import free_names
from astro_deboost.models._resolve import build_sky, counts_table
from astro_deboost.models._uncertainty import is_logarithmic, set_values
from astro_deboost.models.counts._tabulated import SplineCounts

# The prior's rms: of a slope, of ln of an amplitude or a flux, and of a polynomial's ln dN/dS.
_SLOPE_WIDTH, _LOG_WIDTH, _TERM_WIDTH, _NO_WIDTH = 1.0, 5.0, 2.0, 1e3
# The rms change in ln (spline / start) over a decade of flux: where it is faint, and elsewhere.
_FAINT_DRIFT, _DRIFT = np.log(3.0), np.log(10.0)


class Parameters:
    """A model's free parameters as a vector. Amplitudes and fluxes are fitted as logarithms."""

    def __init__(self, model: CountsLike) -> None:
        build_sky(model, ["model"], [None])
        self._model = copy.deepcopy(model)
        self.names = free_names(model)
        if not self.names:
            raise ValueError("The model has no free parameter to fit.")
        free = [getattr(model, name) for name in self.names]
        self.is_log = np.array([is_logarithmic(name, model) for name in self.names])
        start = self._encode([p.value for p in free])
        low = self._encode([-np.inf if p.min is None else p.min for p in free])
        high = self._encode([np.inf if p.max is None else p.max for p in free])
        self._terms = [i for i, name in enumerate(self.names) if re.fullmatch(r"c\d[\d_]*", name)]
        self._basis = np.eye(len(free))
        self._basis = self._orthogonal_basis(start, np.isfinite(low) | np.isfinite(high))
        self.start = np.linalg.solve(self._basis, start)
        self.low, self.high = low / np.diag(self._basis), high / np.diag(self._basis)

    def _orthogonal_basis(self, start: Array, bounded: Array) -> Array:
        """Steps in a polynomial's coefficients that each change ln dN/dS in its own way, by 1.

        A plain step of 0.01 in a sixth power would change the counts ten million times over.
        """
        basis = np.eye(len(start))
        terms = self._terms
        # A bound holds for one coefficient, so that one is only scaled.
        for group in [[i for i in terms if not bounded[i]], *([i] for i in terms if bounded[i])]:
            if group:
                steps = 1e-6 * np.vstack([np.zeros(len(start)), np.eye(len(start))[group]])
                curves = np.array([counts_table(self.model_at(start + s)).values for s in steps])
                slopes = (curves[1:] - curves[0]).T / (1e-6 * np.sqrt(curves.shape[1]))
                root = np.linalg.qr(np.vstack([slopes, 1e-3 * np.eye(len(group))]), mode="r")
                basis[np.ix_(group, group)] = np.linalg.inv(root) * np.sign(np.diag(root))
        return basis

    def loose(self, covariance: Array) -> list[str]:
        """The parameters that are hardly constrained. A polynomial gives up its highest powers."""
        is_loose, terms = np.diag(covariance) > 4, self._terms
        known = np.count_nonzero(np.linalg.eigvalsh(covariance[np.ix_(terms, terms)]) <= 4)
        is_loose[terms] = np.arange(len(terms)) >= known
        # A knot with no data is held by its neighbours, as it is meant to be.
        knots = {name for names, _ in _splines(self._model) for name in names}
        return [n for n, flag in zip(self.names, is_loose, strict=True) if flag and n not in knots]

    def covariance_at(self, theta: Array, covariance: Array) -> Array:
        """The covariance of the parameters, each in its own unit, from that of ``theta``."""
        scale = np.exp(np.where(self.is_log, theta, 0.0))[:, None] * self._basis
        return scale @ covariance @ scale.T

    def model_at(self, theta: Array) -> CountsLike:
        model, values = copy.deepcopy(self._model), self._basis @ theta
        set_values(model, self.names, np.exp(values, out=values, where=self.is_log))
        return model

    def precision(self, holds_all: bool, faint: float) -> Array:
        """Eq. M37: the weak prior about the start. Unless it ``holds_all``, it is a spline's.

        The data say little below ``faint``, in mJy.
        """
        is_slope = [bool(re.search("slope|alpha|index", name)) for name in self.names]
        width = np.where(self.is_log, _LOG_WIDTH, np.where(is_slope, _SLOPE_WIDTH, _NO_WIDTH))
        width[self._terms] = _TERM_WIDTH
        precision = np.diag((width if holds_all else np.full(len(width), _NO_WIDTH)) ** -2.0)
        for names, flux in _splines(self._model):
            knots = np.array([[name == free for free in self.names] for name in names], float)
            rms = np.where(flux[:-1] < faint, _FAINT_DRIFT, _DRIFT) * np.diff(np.log10(flux)) ** 0.5
            drift = np.diff(knots, axis=0) / rms[:, None]
            precision += drift.T @ drift
        return precision

    def _encode(self, values: list[float]) -> Array:
        return np.where(self.is_log, np.log(np.maximum(values, 1e-300)), values)


def _splines(model: CountsLike) -> Iterator[tuple[list[str], Array]]:
    """For each spline in a model, the names that its heights have there, and its knots."""
    is_single = model.n_submodels == 1
    for number in range(model.n_submodels):
        if isinstance(term := model if is_single else model[number], SplineCounts):
            suffix = "" if is_single else f"_{number}"
            yield [name + suffix for name in term.param_names], term.flux.to_value(u.mJy)
