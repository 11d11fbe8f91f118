"""Smooth densities from weighted points, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, norm

from astro_deboost._support._arrays import even_points
from astro_deboost.inference.results._smoothing import smooth_cells

UNIFORM = even_points(2**14, 3)


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_a_normal_density_is_smooth_and_no_wider(correlation):
    matrix, edges = np.array([[1, correlation], [correlation, 1]]), np.linspace(-4, 4, 101)
    standard = 1.3 * norm.ppf(UNIFORM[:2])
    weight = (norm.pdf(standard) / norm.pdf(standard, scale=1.3)).prod(axis=0)
    points = tuple(np.linalg.cholesky(matrix) @ standard)
    found = smooth_cells(points, weight, (edges, edges)) / 0.08**2
    middle = np.stack(np.meshgrid(*[edges[1:] - 0.04] * 2, indexing="ij"), axis=-1)
    expected = multivariate_normal([0, 0], matrix).pdf(middle)
    assert_allclose(found, expected, atol=0.05 * expected.max())
    assert_allclose(np.cumsum(found.sum(axis=1)) * 0.08**2, norm.cdf(edges[1:]), atol=0.002)


def test_walls_and_gaps_stay_empty():
    is_far = UNIFORM[2] < 0.3
    points = UNIFORM[0] + 5 * is_far, norm.ppf(UNIFORM[1]) + 20 * is_far
    edges = np.array([-1, 0, 1.3, 4.7, 6, 7]), np.array([-10, 10, 30])
    found = smooth_cells(points, np.ones(len(is_far)), edges)
    assert_allclose(found, [[0, 0], [0.7, 0], [0, 0], [0, 0.3], [0, 0]], atol=0.01)
    assert found[[0, -1]].sum() == 0
