import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecut.plugins.reconciliation.state_space.banded_smoother import BandedSmoother

chains = given(st.integers(0, 10_000), st.integers(2, 7), st.integers(1, 4))


def example(seed, rows, size):
    random = np.random.default_rng(seed)
    transition = random.normal(size=(rows, size, size))
    variance, noise = (10 ** random.uniform(-2, 1, (count, size)) for count in (rows + 1, rows))
    return transition, variance, noise, random


def dense(transition, variance, noise):
    """The balances A and the covariance G, written out."""
    rows, size = noise.shape
    balances = np.eye(rows * size, (rows + 1) * size, size)
    for row, block in enumerate(transition):
        balances[row * size : (row + 1) * size, row * size : (row + 1) * size] = -block
    return balances, balances @ np.diag(variance.ravel()) @ balances.T + np.diag(noise.ravel())


@chains
@settings(max_examples=25, derandomize=True, deadline=None)
def test_the_adjustment_is_the_least_squares_solution(seed, rows, size):
    transition, variance, noise, random = example(seed, rows, size)
    smoother, (balances, covariance) = (
        BandedSmoother(transition, variance, noise),
        dense(transition, variance, noise),
    )
    states = random.normal(size=variance.shape)
    imbalance = smoother.balances(states)
    assert imbalance.ravel() == pytest.approx(balances @ states.ravel())
    assert smoother.log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1], abs=1e-8)

    weighted = np.vstack(
        [np.diag(variance.ravel() ** -0.5), balances / noise.reshape(-1, 1) ** 0.5]
    )
    wanted = np.append(np.zeros(states.size), -imbalance / noise**0.5)
    expected = np.linalg.lstsq(weighted, wanted)[0]
    assert smoother.adjustment(imbalance).ravel() == pytest.approx(expected, abs=1e-8)


@chains
@settings(max_examples=25, derandomize=True, deadline=None)
def test_the_slopes_of_the_determinant_match_finite_differences(seed, rows, size):
    transition, variance, noise, random = example(seed, rows, size)
    by_transition, by_noise = BandedSmoother(transition, variance, noise).log_determinant_slopes()
    one, other = random.normal(size=transition.shape), random.normal(size=noise.shape)
    up, down = (
        np.linalg.slogdet(dense(transition + nudge * one, variance, noise + nudge * other)[1])[1]
        for nudge in (1e-6, -1e-6)
    )
    expected = (by_transition * one).sum() + (by_noise * other).sum()
    assert (up - down) / 2e-6 == pytest.approx(expected, rel=1e-4, abs=1e-5)


def test_curvature_is_exact_in_one_piece_and_on_average_in_many():
    transition, variance, noise, random = example(0, 120, 2)
    smoother, jacobian = (
        BandedSmoother(0.5 * transition, variance, noise),
        random.normal(size=(120, 2, 3)),
    )
    flat = jacobian.reshape(-1, 3)
    exact = flat.T @ np.linalg.solve(dense(0.5 * transition, variance, noise)[1], flat)

    def curvature(piece):
        return smoother.curvature(lambda rows, mix: mix @ jacobian[rows], piece, random)

    assert curvature(120) == pytest.approx(exact)
    mean = np.mean([curvature(30) for _ in range(100)], axis=0)
    assert 0 < np.linalg.norm(mean - exact) < 0.08 * np.linalg.norm(exact)
