"""Priors on the spectral index alpha, where S is proportional to nu^alpha."""

import copy
from collections.abc import Callable
from typing import Any

import astropy.units as u
import numpy as np
from astropy.modeling import Fittable1DModel, Model, Parameter

from astro_deboost.models._describe import describe
from astro_deboost.models._quantities import as_number, as_numbers, as_quantity, read_only, unmasked


class SpectralPrior:
    """What the spectral priors share.

    The Gaussian ones have ``_moments() -> (mean[D], covariance[D, D])``. The others have
    ``_table() -> (alpha[M], log_flux_mjy[F], density[F, M])``. Both check the parameters as they
    now stand, and return copies.
    """

    # Otherwise astropy takes the annotations of evaluate for units.
    input_units: Any = None
    return_units: Any = None

    def __call__(self, *inputs: Any, **kwargs: Any) -> Any:
        """Evaluate the probability density."""
        return super().__call__(*map(unmasked, inputs), **kwargs)  # type: ignore[misc]

    def __repr__(self) -> str:
        return f"<{describe(self)}>"


class UniformIndex(SpectralPrior, Fittable1DModel):
    """A spectral index that is equally likely anywhere between two values.

    Parameters
    ----------
    low, high : float
        The ends of the range. Crawford et al. 2010 use -3 and 5.
    **kwargs
        As for any `~astropy.modeling.Model`.
    """

    low = Parameter(description="Lowest index")
    high = Parameter(description="Highest index")

    def __init__(self, low: float, high: float, **kwargs: Any) -> None:
        super().__init__(as_number(low, "low"), as_number(high, "high"), **copy.deepcopy(kwargs))
        self._table()

    @staticmethod
    def evaluate(alpha: Any, low: Any, high: Any) -> np.ndarray:
        """The density at `alpha`."""
        alpha = _plain(alpha)
        return np.heaviside(alpha - low, 1) * np.heaviside(high - alpha, 1) / (high - low)

    def sample(self, size: Any, rng: Any = None) -> np.ndarray:
        """Draw indices of shape `size`, with `rng` a seed or `numpy.random.Generator`."""
        low, high = self._table()[0]
        return np.random.default_rng(rng).uniform(low, high, size)

    def _arguments(self) -> dict[str, Any]:
        return {"low": as_number(self.low, "low"), "high": as_number(self.high, "high")}

    def _table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        low, high = self._arguments().values()
        if not low < high:
            raise ValueError(f"UniformIndex needs low < high, but they are {low:g} and {high:g}")
        return np.array([low, high]), np.zeros(1), np.full((1, 2), 1 / (high - low))


class GaussianIndex(SpectralPrior, Fittable1DModel):
    """A normally distributed spectral index.

    Parameters
    ----------
    mean, stddev : float
        The mean and the standard deviation. Dust has a positive index.
    **kwargs
        As for any `~astropy.modeling.Model`.
    """

    mean = Parameter(description="Mean index")
    stddev = Parameter(description="Standard deviation of the index")

    def __init__(self, mean: float, stddev: float, **kwargs: Any) -> None:
        stddev = as_number(stddev, "stddev", positive=True)
        super().__init__(as_number(mean, "mean"), stddev, **copy.deepcopy(kwargs))

    @staticmethod
    def evaluate(alpha: Any, mean: Any, stddev: Any) -> np.ndarray:
        """The density at `alpha`."""
        return np.exp(-0.5 * ((_plain(alpha) - mean) / stddev) ** 2) / (np.sqrt(2 * np.pi) * stddev)

    def sample(self, size: Any, rng: Any = None) -> np.ndarray:
        """Draw indices of shape `size`, with `rng` a seed or `numpy.random.Generator`."""
        mean, stddev = self._arguments().values()
        return np.random.default_rng(rng).normal(mean, stddev, size)

    def _arguments(self) -> dict[str, Any]:
        stddev = as_number(self.stddev, "stddev", positive=True)
        return {"mean": as_number(self.mean, "mean"), "stddev": stddev}

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean, stddev = self._arguments().values()
        return np.array([mean]), np.array([[stddev**2]])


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

    def __init__(self, mean: Any, covariance: Any, **kwargs: Any) -> None:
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

    @property
    def mean(self) -> np.ndarray:
        """The mean of each index."""
        return read_only(self._mean)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the indices."""
        return read_only(self._covariance)

    def evaluate(self, *alphas: Any) -> np.ndarray:
        """The joint density of the indices."""
        offset = np.stack(np.broadcast_arrays(*map(_plain, alphas)), axis=-1) - self._mean
        chi2 = np.sum(offset @ np.linalg.inv(self._covariance) * offset, axis=-1)
        return np.exp(-0.5 * (chi2 + np.linalg.slogdet(2 * np.pi * self._covariance)[1]))

    def sample(self, size: Any, rng: Any = None) -> np.ndarray:
        """Draw indices of shape ``(size, D)``, with `rng` a seed or `numpy.random.Generator`."""
        rng = np.random.default_rng(rng)
        return rng.multivariate_normal(self._mean, self._covariance, size, method="cholesky")

    def _arguments(self) -> dict[str, Any]:
        return {"mean": self._mean, "covariance": self._covariance}

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self._mean.copy(), self._covariance.copy()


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

    def __init__(self, alpha: Any, density: Any, **kwargs: Any) -> None:
        self._alpha, order = _sorted_nodes(as_numbers(alpha, "alpha"), "alpha", at_least=2)
        density = _density(density, self._alpha.shape, "alpha")
        self._density = _normalised(self._alpha, density[order])
        super().__init__(**copy.deepcopy(kwargs))

    @property
    def alpha(self) -> np.ndarray:
        """The nodes, in increasing order."""
        return read_only(self._alpha)

    @property
    def density(self) -> np.ndarray:
        """The normalised density at the nodes."""
        return read_only(self._density)

    def evaluate(self, alpha: Any) -> np.ndarray:
        """The density at `alpha`."""
        return np.interp(_plain(alpha), self._alpha, self._density, left=0, right=0)

    def sample(self, size: Any, rng: Any = None) -> np.ndarray:
        """Draw indices of shape `size`, with `rng` a seed or `numpy.random.Generator`."""
        return _quantile(self._alpha, self._density, np.random.default_rng(rng).random(size))

    def _arguments(self) -> dict[str, Any]:
        return {"alpha": self._alpha, "density": self._density}

    def _table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._alpha.copy(), np.zeros(1), self._density[None].copy()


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
        self, flux: u.Quantity, alpha: Any, density: Any | Callable[..., Any], **kwargs: Any
    ) -> None:
        flux, alpha = as_quantity(flux, u.mJy, "flux"), as_numbers(alpha, "alpha")
        if not np.all(as_numbers(flux.value, "flux") > 0):
            raise ValueError("flux must be positive, since the density is interpolated in ln S")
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

    @property
    def flux(self) -> u.Quantity:
        """The nodes in flux, in increasing order."""
        return read_only(self._flux)

    @property
    def alpha(self) -> np.ndarray:
        """The nodes in the index, in increasing order."""
        return read_only(self._alpha)

    @property
    def density(self) -> np.ndarray:
        """The normalised density at the nodes, a row for each flux."""
        return read_only(self._density)

    @property
    def input_units(self) -> dict[str, u.UnitBase]:
        """The unit of flux."""
        return {self.inputs[1]: self._flux.unit}

    def evaluate(self, alpha: Any, flux: u.Quantity) -> np.ndarray:
        """The density at `alpha` for sources of that `flux`."""
        alpha, row = np.broadcast_arrays(_plain(alpha), self._fractional_row(flux))
        column = np.interp(alpha, self._alpha, np.arange(self._alpha.size))
        density = sum(
            row_weight * column_weight * self._density[i, j]
            for i, row_weight in _neighbours(row)
            for j, column_weight in _neighbours(column)
        )
        return np.where((alpha < self._alpha[0]) | (alpha > self._alpha[-1]), 0.0, density)

    def sample(self, flux: u.Quantity, rng: Any = None) -> np.ndarray:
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

    def _arguments(self) -> dict[str, Any]:
        return {"flux": self._flux, "alpha": self._alpha, "density": self._density}

    def _table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._alpha.copy(), np.log(self._flux.to_value(u.mJy)), self._density.copy()


def _plain(alpha: Any) -> np.ndarray:
    return alpha.to_value(u.one) if isinstance(alpha, u.Quantity) else alpha


def _sorted_nodes(nodes: Any, what: str, *, at_least: int) -> tuple[Any, np.ndarray]:
    if nodes.ndim != 1 or nodes.size < at_least:
        raise ValueError(f"{what} must be a 1-D array of {at_least} or more nodes")
    order = np.argsort(nodes)
    nodes = nodes[order]
    repeated = nodes[1:][nodes[1:] == nodes[:-1]]
    if repeated.size:
        raise ValueError(f"{what} has the node {repeated[0]:g} twice: give each once")
    return nodes, order


def _density(values: Any, shape: tuple[int, ...], axes: str) -> np.ndarray:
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
