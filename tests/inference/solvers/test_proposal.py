"""The sampler's points have the distribution that their weights assume."""

import numpy as np
import pytest

from astro_deboost.inference.solvers._proposal import Proposal


@pytest.mark.parametrize("variables", [2, 3, 6])
def test_a_normal_density_integrates_to_one(variables):
    size = 1 + variables
    root = np.tril(np.full((size, size), 0.1)) + np.eye(size)
    proposal = Proposal(
        np.array([[0.7, 0.3]]), np.array([[[0.1] * size, [-0.3] * size]]), np.array([[root, root]])
    )
    draws = proposal.sample(32, 256, np.dtype(float))
    terms = proposal.terms(draws)
    normal = np.exp(-(draws.log_flux**2 + (draws.alpha**2).sum(axis=1)) / 2)
    weight = normal / (2 * np.pi) ** (size / 2) / terms.density.sum(axis=1) / np.exp(terms.log_unit)
    assert weight.mean() == pytest.approx(1, abs=0.01)
