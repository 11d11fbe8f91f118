"""Priors on the spectral index alpha, where S is proportional to nu^alpha."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import astropy.units as u
import numpy as np
from astropy.modeling import Fittable1DModel, Model

from astro_deboost._support._types import Seed
from astro_deboost.inference.sky._index import GaussianFactor, IndexPrior, TableFactor
from astro_deboost.models._claims import FitParameter, WithErrors
from astro_deboost.models._quantities import (
    Values,
    as_number,
    as_numbers,
    as_quantity,
    read_only_view,
)

from ._templates import Spectra


class SpectralPrior(WithErrors):
    """What the spectral priors share. Calling one gives the probability density."""

    # Otherwise astropy takes the annotations of evaluate for units.
    input_units: dict[str, u.UnitBase] | None = None
    return_units = None

    def _factor(self) -> GaussianFactor | TableFactor:
        """A snapshot in plain arrays, which checks the parameters as they now stand."""
        raise NotImplementedError


#: One spectral prior or library over all bands, or a prior for each pair of neighbouring bands.
IndexLike: TypeAlias = SpectralPrior | Sequence[SpectralPrior] | Spectra


def index_prior(
    index: SpectralPrior | Sequence[SpectralPrior], falling: bool = False
) -> IndexPrior:
    """One spectral prior, or a tuple of them, as plain arrays."""
    priors = [index] if isinstance(index, SpectralPrior) else index
    return IndexPrior([prior._factor() for prior in priors], falling)


class UniformIndex(SpectralPrior, Fittable1DModel):
    """A spectral index that is equally likely anywhere between two values.

    Parameters
    ----------
    low, high : float
        The ends of the range. Crawford et al. 2010 use -3 and 5.
    **kwargs
        As for any `~astropy.modeling.Model`.
    """

    low = FitParameter(description="Lowest index")
    high = FitParameter(description="Highest index")

    def __init__(self, low: float, high: float, **kwargs: Any) -> None:
        super().__init__(as_number(low, "low"), as_number(high, "high"), **copy.deepcopy(kwargs))
        self._factor()

    @staticmethod
    def evaluate(alpha: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The density at `alpha`."""
        alpha = _plain(alpha)
        return np.heaviside(alpha - low, 1) * np.heaviside(high - alpha, 1) / (high - low)

    def sample(self, size: int | tuple[int, ...], rng: Seed = None) -> np.ndarray:
        """Draw indices of shape `size`, with `rng` a seed or `numpy.random.Generator`."""
        low, high = self._factor().limits[:, 0]
        return np.random.default_rng(rng).uniform(low, high, size)

    def _arguments(self) -> dict[str, float]:
        return {"low": as_number(self.low, "low"), "high": as_number(self.high, "high")}

    def _factor(self) -> TableFactor:
        low, high = self._arguments().values()
        if not low < high:
            raise ValueError(f"UniformIndex needs low < high, but they are {low:g} and {high:g}")
        return TableFactor(np.array([low, high]), np.zeros(1), np.full((1, 2), 1 / (high - low)))


class GaussianIndex(SpectralPrior, Fittable1DModel):
    """A normally distributed spectral index.

    Parameters
    ----------
    mean, stddev : float
        The mean and the standard deviation. Dust has a positive index.
    **kwargs
        As for any `~astropy.modeling.Model`.
    """

    mean = FitParameter(description="Mean index")
    stddev = FitParameter(description="Standard deviation of the index")

    def __init__(self, mean: float, stddev: float, **kwargs: Any) -> None:
        stddev = as_number(stddev, "stddev", positive=True)
        super().__init__(as_number(mean, "mean"), stddev, **copy.deepcopy(kwargs))

    @staticmethod
    def evaluate(alpha: np.ndarray, mean: np.ndarray, stddev: np.ndarray) -> np.ndarray:
        """The density at `alpha`."""
        return np.exp(-0.5 * ((_plain(alpha) - mean) / stddev) ** 2) / (np.sqrt(2 * np.pi) * stddev)

    def sample(self, size: int | tuple[int, ...], rng: Seed = None) -> np.ndarray:
        """Draw indices of shape `size`, with `rng` a seed or `numpy.random.Generator`."""
        mean, stddev = self._arguments().values()
        return np.random.default_rng(rng).normal(mean, stddev, size)

    def _arguments(self) -> dict[str, float]:
        stddev = as_number(self.stddev, "stddev", positive=True)
        return {"mean": as_number(self.mean, "mean"), "stddev": stddev}

    def _factor(self) -> GaussianFactor:
        mean, stddev = self._arguments().values()
        return GaussianFactor(np.array([mean]), np.array([[stddev**2]]))


class MultivariateGaussianIndex(SpectralPrior, Model):
    """Correlated, normally distributed indices, one for each pair of neighbouring bands.

    The model has one input for each index.

    Parameters
    ----------
    mean : array-like, shape (D,)
        The mean of each index.
    covariance : array-like, shape (D, D)
        Their covariance, which is symmetric and positive definite.
    **kwargs
        As for any `~astropy.modeling.Model`.
    """

    n_outputs = 1

    def __init__(self, mean: Values, covariance: Values, **kwargs: Any) -> None:
        mean, covariance = as_numbers(mean, "mean"), as_numbers(covariance, "covariance")
        if mean.ndim != 1 or mean.size == 0 or covariance.shape != 2 * mean.shape:
            raise ValueError(
                "D indices need a mean of shape (D,) and a covariance of shape (D, D), "
                f"not {mean.shape} and {covariance.shape}"
            )
        if np.abs(covariance - covariance.T).max() > 1e-10 * np.abs(covariance).max():
            raise ValueError("covariance must be symmetric")
        self._mean, self._covariance = mean, (covariance + covariance.T) / 2
        eigenvalues = np.linalg.eigvalsh(self._covariance)
        if eigenvalues[0] <= 1e-14 * eigenvalues[-1]:
            raise ValueError(
                f"covariance must be positive definite, but has the eigenvalue {eigenvalues[0]:.3g}"
                ". For indices that are always equal, use one GaussianIndex"
            )
        super().__init__(**copy.deepcopy(kwargs))
        self.inputs = tuple(f"alpha{i}" for i in range(mean.size))
        self.outputs = ("density",)

    @property
    def n_inputs(self) -> int:
        """The number of indices."""
        return self._mean.size

    mean = read_only_view("_mean", "The mean of each index.")
    covariance = read_only_view("_covariance", "The covariance of the indices.")

    def evaluate(self, *alphas: np.ndarray) -> np.ndarray:
        """The joint density of the indices."""
        offset = np.stack(np.broadcast_arrays(*map(_plain, alphas)), axis=-1) - self._mean
        chi2 = np.sum(offset @ np.linalg.inv(self._covariance) * offset, axis=-1)
        return np.exp(-0.5 * (chi2 + np.linalg.slogdet(2 * np.pi * self._covariance)[1]))

    def sample(self, size: int | tuple[int, ...], rng: Seed = None) -> np.ndarray:
        """Draw indices of shape ``(size, D)``, with `rng` a seed or `numpy.random.Generator`."""
        rng = np.random.default_rng(rng)
        return rng.multivariate_normal(self._mean, self._covariance, size, method="cholesky")

    def _arguments(self) -> dict[str, np.ndarray]:
        return {"mean": self._mean, "covariance": self._covariance}

    def _factor(self) -> GaussianFactor:
        return GaussianFactor(self._mean, self._covariance)


class TabulatedIndex(SpectralPrior, Model):
    """A spectral prior of any shape: linear between nodes, and zero outside them.

    Parameters
    ----------
    alpha : array-like, shape (M,)
        Two or more distinct indices.
    density : array-like, shape (M,)
        The density at each, in any normalisation.
    **kwargs
        As for any `~astropy.modeling.Model`.
    """

    n_inputs = 1
    n_outputs = 1

    def __init__(self, alpha: Values, density: Values, **kwargs: Any) -> None:
        self._alpha, order = _sorted_nodes(as_numbers(alpha, "alpha"), "alpha", at_least=2)
        density = _density(density, self._alpha.shape, "alpha")
        self._density = _normalised(self._alpha, density[order])
        super().__init__(**copy.deepcopy(kwargs))

    alpha = read_only_view("_alpha", "The nodes, in increasing order.")
    density = read_only_view("_density", "The normalised density at the nodes.")

    def evaluate(self, alpha: np.ndarray) -> np.ndarray:
        """The density at `alpha`."""
        return np.interp(_plain(alpha), self._alpha, self._density, left=0, right=0)

    def sample(self, size: int | tuple[int, ...], rng: Seed = None) -> np.ndarray:
        """Draw indices of shape `size`, with `rng` a seed or `numpy.random.Generator`."""
        return _quantile(self._alpha, self._density, np.random.default_rng(rng).random(size))

    def _arguments(self) -> dict[str, np.ndarray]:
        return {"alpha": self._alpha, "density": self._density}

    def _factor(self) -> TableFactor:
        return TableFactor(self._alpha, np.zeros(1), self._density[None])


class FluxDependentIndex(SpectralPrior, Model):
    """A spectral prior P(alpha | S) that changes with flux, called as ``model(alpha, flux)``.

    The density is linear in alpha and in ln S between the nodes. It is zero outside the nodes in
    alpha, and keeps its last shape beyond the nodes in flux.

    Parameters
    ----------
    flux : `~astropy.units.Quantity`, shape (F,)
        Distinct, positive flux densities.
    alpha : array-like, shape (M,)
        Two or more distinct indices.
    density : array-like of shape (F, M), or callable
        The density at the nodes, or a function ``density(alpha, flux)`` of two arrays of that
        shape, which is called once. Each row is normalised for you.
    **kwargs
        As for any `~astropy.modeling.Model`.
    """

    n_inputs = 2
    n_outputs = 1

    def __init__(
        self,
        flux: u.Quantity,
        alpha: Values,
        density: Values | Callable[..., Values],
        **kwargs: Any,
    ) -> None:
        flux, alpha = as_quantity(flux, u.mJy, "flux"), as_numbers(alpha, "alpha")
        if not np.all(as_numbers(flux.value, "flux") > 0):
            raise ValueError("flux must be positive, since the density is interpolated in ln S")
        self._flux: u.Quantity
        self._flux, rows = _sorted_nodes(flux, "flux", at_least=1)
        self._alpha, columns = _sorted_nodes(alpha, "alpha", at_least=2)
        if callable(density):
            alpha_grid, flux_grid = np.meshgrid(alpha, flux.value)
            density = density(alpha_grid, flux_grid << flux.unit)
        density = _density(density, (flux.size, alpha.size), "(flux, alpha)")
        self._density = _normalised(self._alpha, density[np.ix_(rows, columns)])
        super().__init__(**copy.deepcopy(kwargs))
        self.inputs = ("alpha", "flux")
        self.outputs = ("density",)

    flux = read_only_view("_flux", "The nodes in flux, in increasing order.")
    alpha = read_only_view("_alpha", "The nodes in the index, in increasing order.")
    density = read_only_view("_density", "The normalised density at the nodes, a row a flux.")

    @property
    def input_units(self) -> dict[str, u.UnitBase]:  # type: ignore[override]
        """The unit of flux."""
        return {self.inputs[1]: self._flux.unit}

    def evaluate(self, alpha: np.ndarray, flux: u.Quantity) -> np.ndarray:
        """The density at `alpha` for sources of that `flux`."""
        alpha, row = np.broadcast_arrays(_plain(alpha), self._fractional_row(flux))
        column = np.interp(alpha, self._alpha, np.arange(self._alpha.size))
        density = sum(
            row_weight * column_weight * self._density[i, j]
            for i, row_weight in _neighbours(row)
            for j, column_weight in _neighbours(column)
        )
        return np.where((alpha < self._alpha[0]) | (alpha > self._alpha[-1]), 0.0, density)

    def sample(self, flux: u.Quantity, rng: Seed = None) -> np.ndarray:
        """Draw an index for each `flux`, with `rng` a seed or `numpy.random.Generator`."""
        position = self._fractional_row(flux)
        if np.isnan(position).any():
            raise ValueError("flux must not be NaN or masked")
        rng = np.random.default_rng(rng)
        # Between two fluxes the density is a mixture of their rows.
        rows = np.floor(position) + (rng.random(position.shape) < position % 1)
        alpha = rng.random(position.shape)
        for row in np.unique(rows):
            chosen = rows == row
            alpha[chosen] = _quantile(self._alpha, self._density[int(row)], alpha[chosen])
        return alpha

    def _fractional_row(self, flux: u.Quantity) -> np.ndarray:
        nodes = self._flux.value
        values = as_quantity(flux, u.mJy, "flux").to_value(self._flux.unit)
        log_flux = np.log(np.maximum(values, nodes[0]))
        row = np.interp(log_flux, np.log(nodes), np.arange(nodes.size))
        return np.where(np.isnan(log_flux), np.nan, row)

    def _arguments(self) -> dict[str, np.ndarray]:
        return {"flux": self._flux, "alpha": self._alpha, "density": self._density}

    def _factor(self) -> TableFactor:
        return TableFactor(self._alpha, np.log(self._flux.to_value(u.mJy)), self._density)


def _plain(alpha: np.ndarray) -> np.ndarray:
    return alpha.to_value(u.one) if isinstance(alpha, u.Quantity) else alpha


def _sorted_nodes(nodes: np.ndarray, what: str, *, at_least: int) -> tuple[np.ndarray, np.ndarray]:
    if nodes.ndim != 1 or nodes.size < at_least:
        raise ValueError(f"{what} must be a 1-D array of {at_least} or more nodes")
    order = np.argsort(nodes)
    nodes = nodes[order]
    repeated = nodes[1:][nodes[1:] == nodes[:-1]]
    if repeated.size:
        raise ValueError(f"{what} has the node {repeated[0]:g} twice: give each once")
    return nodes, order


def _density(values: Values, shape: tuple[int, ...], axes: str) -> np.ndarray:
    density = as_numbers(values, "density")
    if density.shape != shape:
        raise ValueError(f"density has shape {density.shape}, but {axes} needs {shape}")
    if np.any(density < 0):
        raise ValueError(f"density cannot be negative, but reaches {density.min():g}")
    return density


def _normalised(alpha: np.ndarray, density: np.ndarray) -> np.ndarray:
    area = np.trapezoid(density, alpha)
    if not np.all(area > 0):
        raise ValueError("density is zero at every alpha, for at least one flux: widen the nodes")
    return density / np.expand_dims(area, -1)


def _neighbours(position: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The nodes either side of fractional positions, with their weights."""
    known = np.nan_to_num(position)
    below, above = np.floor(known).astype(int), np.ceil(known).astype(int)
    return [(below, 1 - (position - below)), (above, position - below)]


def _quantile(alpha: np.ndarray, density: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """Invert the cumulative distribution of a piecewise linear density."""
    width = np.diff(alpha)
    below = np.append(0.0, np.cumsum(width * (density[1:] + density[:-1]) / 2))
    target = probability * below[-1]
    cell = np.searchsorted(below, target, side="right") - 1
    rest, start, gradient = target - below[cell], density[cell], (np.diff(density) / width)[cell]
    end = np.sqrt(np.maximum(start**2 + 2 * gradient * rest, 0))
    return alpha[cell] + 2 * rest / np.maximum(start + end, np.finfo(float).tiny)
