from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecut.plugins.control.mpc.move_qp import InputLimits, NoSafeMove, Objective
from sidecut.plugins.control.mpc.search import branch_and_bound, particle_swarm

LEVELS = [np.array([-1.0, 0, 1, 2]), np.array([0.0, 1])]
LIMITS = InputLimits(np.zeros(2), np.array([-1.0, 0]), np.array([1.5, 1]), np.ones(2))


def simulate(plans, scans):
    inputs, output, outputs = plans.cumsum(1), np.zeros(len(plans)), []
    for scan in range(scans):
        first, second = inputs[:, min(scan, plans.shape[1] - 1)].T
        output = 0.7 * output + np.sin(2 * first) + second * (0.5 - output)
        outputs.append(output)
    return np.array(outputs).T[..., None]


def goal_for(seed):
    reference, one = np.random.default_rng(seed).normal(size=(6, 1)), np.ones(1)
    return Objective(reference, one, np.array([0.1, 0.05]), -np.inf * one, 1.2 * one, 10 * one)


@settings(max_examples=25)
@given(st.integers(0, 10_000))
def test_branch_and_bound_equals_enumeration_with_less_work(seed):
    objective, tried = goal_for(seed), []
    inputs = np.array(list(product(product([-1.0, 0, 1], [0.0, 1]), repeat=4)))
    plans = np.diff(inputs, axis=1, prepend=0)
    plans = plans[(abs(plans) <= 1).all(axis=(1, 2))]

    def counting(batch, scans):
        tried.append(len(batch) * scans)
        return simulate(batch, scans)

    best = branch_and_bound(counting, objective, LIMITS, np.zeros((4, 2)), levels=LEVELS)
    lowest = objective.cost(simulate(plans, 6), plans).min()
    assert objective.cost(simulate(best[None], 6)[0], best) == pytest.approx(lowest)
    assert sum(tried) < 1.2 * 6 * len(plans)


def test_branch_and_bound_refuses_when_no_level_is_in_reach():
    with pytest.raises(NoSafeMove, match="no level"):
        branch_and_bound(
            simulate, goal_for(0), LIMITS, np.zeros((2, 2)), levels=[np.array([5.0]), LEVELS[1]]
        )


@pytest.mark.parametrize("seed", range(3))
def test_the_swarm_keeps_the_limits_and_comes_close_to_a_fine_grid(seed):
    objective = goal_for(seed)
    grid = np.array(list(product(np.linspace(-1, 1, 81), np.linspace(0, 1, 41))))[:, None]
    best = particle_swarm(simulate, objective, LIMITS, np.zeros((1, 2)))
    assert abs(best[0, 0]) <= 1 and 0 <= best[0, 1] <= 1
    assert (
        objective.cost(simulate(best[None], 6)[0], best)
        < 1.01 * objective.cost(simulate(grid, 6), grid).min()
    )


def test_a_level_that_rounding_put_beyond_a_limit_can_be_kept():
    # The guard has closed the way down at a Float32 readback.
    now = np.array([float(np.float32(0.1)), 0])
    limits = InputLimits(now, now, np.ones(2), np.ones(2))
    objective = goal_for(0)
    objective.reference[:] = 0
    levels = [np.array([0.1, 0.8]), np.zeros(1)]
    best = branch_and_bound(simulate, objective, limits, np.zeros((1, 2)), levels=levels)
    assert abs(best).max() < 1e-6
