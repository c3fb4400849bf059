"""Searches on the nonlinear model itself. See `gpc.Search`."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from ...common.arrays import Array
from .gpc import Simulate
from .move_qp import InputLimits, NoSafeMove, Objective

MAX_PLANS = 20_000  # the most plans that branch and bound may face: it can be left with all of them
_PARTICLES = 30
_ITERATIONS = 20
_INERTIA, _ATTRACTION = 0.7, 1.5  # the usual values, with which a swarm converges


def branch_and_bound(
    simulate: Simulate,
    objective: Objective,
    limits: InputLimits,
    guess: Array,
    *,
    levels: Sequence[Array],
) -> Array:
    """The best plan in which each input takes only its `levels`.

    The cost of a plan's first scans is a lower bound on its whole cost, and the plan that a
    greedy descent finds is an upper bound. The tree is walked level by level, in batches.
    """
    # A Float32 readback, and a limit at it, is a rounding error away from its level.
    choices = []
    for index, values in enumerate(levels):
        inside = np.clip(values, limits.low[index], limits.high[index])
        allowed = values[abs(values - inside) <= 1e-6 * abs(values)]
        choices.append(allowed if limits.max_move[index] > 0 else limits.now[index : index + 1])
    targets = np.array(list(product(*choices))).reshape(-1, len(levels))
    reach = limits.max_move + 1e-6 * abs(limits.now)

    def branch(plans: Array) -> Array:
        moves = targets - (limits.now + plans.sum(axis=1))[:, None]
        parent, child = np.nonzero((abs(moves) <= reach).all(axis=2))
        if not len(parent):
            raise NoSafeMove("no level is within the limits and one move of the readback")
        return np.concatenate([plans[parent], moves[parent, child, None]], axis=1)

    def cost(plans: Array, scans: int) -> Array:
        return _finite(objective.cost(simulate(plans, scans), plans))

    horizon, root = len(objective.reference), np.zeros((1, 0, len(levels)))
    best = root
    for _ in guess:
        plans = branch(best)
        costs = cost(plans, horizon)
        best, upper = plans[[np.argmin(costs)]], costs.min()
    plans = root
    for depth in range(1, len(guess) + 1):
        plans = branch(plans)
        costs = cost(plans, horizon if depth == len(guess) else depth)
        plans, costs = plans[costs < upper], costs[costs < upper]
        if not len(plans):
            return np.asarray(best[0])
    return np.asarray(plans[np.argmin(costs)])


def particle_swarm(
    simulate: Simulate, objective: Objective, limits: InputLimits, guess: Array
) -> Array:
    """A good plan, by a swarm that starts with the guess and with no move among its particles."""
    span = np.minimum(limits.max_move, limits.high - limits.low)
    if not np.isfinite(span).all():
        raise NoSafeMove("the particle swarm needs min and max, or max_move, for every mv")
    # The same plant state always gives the same move.
    random = np.random.default_rng(0)

    def feasible(plans: Array) -> Array:
        inputs = np.tile(limits.now, (len(plans), 1))
        for moves in plans.transpose(1, 0, 2):
            reached = np.clip(inputs + moves, limits.low, limits.high)
            moves[:] = np.clip(reached - inputs, -span, span)
            inputs += moves
        return plans

    # Particles at all distances from the guess, so that small corrections are found too.
    sizes = np.geomspace(1e-3, 1, _PARTICLES)[:, None, None]
    positions = guess + sizes * span * random.uniform(-1, 1, (_PARTICLES, *guess.shape))
    positions[0], positions[1] = guess, 0
    velocities, bests, lowest = (
        np.zeros(positions.shape),
        positions.copy(),
        np.full(_PARTICLES, np.inf),
    )
    for _ in range(_ITERATIONS):
        positions = feasible(positions + velocities)
        costs = _finite(objective.cost(simulate(positions, len(objective.reference)), positions))
        better = costs < lowest
        bests[better], lowest[better] = positions[better], costs[better]
        own, social = random.uniform(0, _ATTRACTION, (2, *positions.shape))
        leader = bests[np.argmin(lowest)]
        velocities *= _INERTIA
        velocities += own * (bests - positions) + social * (leader - positions)
    return np.asarray(bests[np.argmin(lowest)])


def _finite(costs: Array) -> Array:
    if not np.isfinite(costs).all():
        raise NoSafeMove("the prediction is not finite")
    return costs
