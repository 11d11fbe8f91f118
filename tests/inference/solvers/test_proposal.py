"""The sampler's points have the distribution that their weights assume."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from astro_deboost.inference.solvers._marginal import Marginal
from astro_deboost.inference.solvers._merged import merged_draws
from astro_deboost.inference.solvers._proposal import Proposal

DOUBLE = np.dtype(float)


def two_terms(size, share=0.7, apart=0.4):
    root = np.tril(np.full((size, size), 0.1)) + np.eye(size)
    mean = np.array([[[0.1] * size, [0.1 - apart] * size]])
    return Proposal(np.array([[share, 1 - share]]), mean, np.array([[root, root]]))


def normal_weights(draws, log_q):
    squares = draws.log_flux**2 + (draws.alpha**2).sum(axis=1)
    return np.exp(-squares / 2 - log_q) / (2 * np.pi) ** ((1 + draws.alpha.shape[1]) / 2)


@pytest.mark.parametrize("variables", [2, 3, 6])
def test_a_normal_density_integrates_to_one(variables):
    proposal = two_terms(1 + variables)
    draws = proposal.sample(32, 256, DOUBLE)
    weight = normal_weights(draws, proposal.terms(draws).log_density)
    assert weight.mean() == pytest.approx(1, abs=0.01)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(2, 3), st.floats(0, 1), st.floats(-1, 1), st.floats(-1, 4))
def test_merged_draws_integrate_a_normal_density_up_to_a_wall(variables, share, apart, wall):
    draws, log_q = merged_draws(
        two_terms(1 + variables, share, apart), (-50, wall), 16, 128, DOUBLE
    )
    assert draws.log_flux.max() < wall
    assert normal_weights(draws, log_q).mean() == pytest.approx(ndtr(wall), rel=0.01)


def test_refitting_finds_the_mean_and_covariance_of_a_normal_density():
    proposal = two_terms(3, apart=1.5)
    for _ in range(6):
        draws = proposal.sample(16, 256, DOUBLE)
        terms = proposal.terms(draws)
        weight = normal_weights(draws, terms.log_density).reshape(1, -1)
        proposal = proposal.refitted(draws, terms, weight / weight.sum())
    (share,), (mean,), (root,) = proposal.share, proposal.mean, proposal.root
    second = root @ root.mT + mean[:, :, None] * mean[:, None]
    assert share @ mean == pytest.approx(np.zeros(3), abs=0.01)
    assert np.tensordot(share, second, 1) == pytest.approx(np.eye(3), abs=0.02)


def test_smoothing_brings_the_quantiles_of_few_points_nearer_the_truth():
    rng, scores = np.random.default_rng(0), np.array([-1.0, 0.0, 1.0])
    chance = (np.arange(64) + rng.random((200, 64))) / 64
    logistic = np.log(chance / (1 - chance))
    raw = Marginal.from_points(logistic, np.ones(chance.shape)).with_empty(np.full(200, 0.1))
    levels, truth = 0.1 + 0.9 * ndtr(scores), np.log(ndtr(scores) / ndtr(-scores))
    before, after = (np.std(m.quantiles(levels) - truth) for m in (raw, raw.smoothed()))
    assert after < before / 2
    assert (raw.smoothed().quantiles(np.array([0.05])) == -np.inf).all()
