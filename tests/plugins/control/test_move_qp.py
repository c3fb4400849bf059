import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize

from sidecut.plugins.control.mpc.move_qp import (
    InputLimits,
    NoSafeMove,
    Objective,
    Prediction,
    best_moves,
    solve_qp,
)


@settings(max_examples=20)
@given(st.integers(0, 10_000), st.booleans())
def test_moves_keep_the_limits_and_cost_no_more_than_scipys(seed, soft):
    random = np.random.default_rng(seed)
    prediction = Prediction(random.normal(size=(6, 2)), random.normal(size=(6, 2, 3, 2)))
    high = np.array([0.5 if soft else np.inf, np.inf])
    weights = random.uniform(0.1, 2, (3, 2))
    objective = Objective(
        random.normal(size=(6, 2)), *weights[:2], np.full(2, -np.inf), high, 10 * weights[2]
    )
    limits = InputLimits(
        np.array([0.1, 5]), np.array([0, -np.inf]), np.array([0.3, 5.2]), np.array([0.15, np.inf])
    )

    def cost(flat):
        return objective.cost(prediction.after(flat.reshape(3, 2)), flat.reshape(3, 2))

    moves = best_moves(prediction, objective, limits)
    sums = LinearConstraint(np.kron(np.tri(3), np.eye(2)), [-0.1, -np.inf] * 3, [0.2, 0.2] * 3)
    bounds = [(-0.15, 0.15), (None, None)] * 3
    other = minimize(cost, np.zeros(6), bounds=bounds, constraints=sums, method="SLSQP", tol=1e-10)
    assert cost(moves) == pytest.approx(other.fun, rel=1e-5)
    inputs = limits.now + moves.cumsum(0)
    assert (inputs >= limits.low - 1e-5).all() and (inputs <= limits.high + 1e-5).all()
    assert abs(moves[:, 0]).max() <= 0.15 + 1e-5


def test_nan_and_infeasible_problems_are_refused():
    one = np.ones((1, 1))
    with pytest.raises(NoSafeMove, match="not finite"):
        solve_qp(one, np.array([np.nan]), one, -np.ones(2), np.ones(2))
    with pytest.raises(NoSafeMove, match="limits"):
        solve_qp(one, np.zeros(1), one, np.array([0.0, 2]), np.array([1.0, 3]))
