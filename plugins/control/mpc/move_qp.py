"""The constrained quadratic programme that chooses the moves. Everything is in plant units."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import daqp
import numpy as np

from ...common.arrays import Array


class NoSafeMove(Exception):
    """There is no plan that can be trusted. The message says why."""


class Prediction(NamedTuple):
    """Outputs 1, 2, … scans ahead, as a linear function of the moves 0, 1, … scans ahead."""

    free: Array
    """Without any move, (scans, outputs)."""
    dynamic: Array
    """The effect of each move, (scans, outputs, moves, inputs)."""

    def after(self, moves: Array) -> Array:
        """The outputs (..., scans, outputs) for moves (..., moves, inputs)."""
        effect = moves.reshape(*moves.shape[:-2], -1) @ self.dynamic.reshape(self.free.size, -1).T
        return self.free + effect.reshape(*moves.shape[:-2], *self.free.shape)


def dynamic_matrix(step_responses: Array, moves: int) -> Array:
    """`Prediction.dynamic` of a linear model, from its step responses (scans, outputs, inputs)."""
    ages = np.arange(len(step_responses))[:, None] - np.arange(moves)
    effects: Array = step_responses[np.maximum(ages, 0)] * (ages >= 0)[..., None, None]
    return effects.transpose(0, 2, 1, 3)


@dataclass(frozen=True, slots=True)
class Objective:
    """The cost: Σ weights · error² + Σ move_weights · move² + Σ limit_weights · excess²."""

    reference: Array
    """(horizon, outputs)."""
    weights: Array
    move_weights: Array
    low: Array
    """The soft limits of the outputs; infinite where there is none."""
    high: Array
    limit_weights: Array

    def cost(self, outputs: Array, moves: Array) -> Array:
        """Of plans (..., moves, inputs) whose outputs are given for all or part of the horizon."""
        errors = outputs - self.reference[: outputs.shape[-2]]
        excess = outputs - np.clip(outputs, self.low, self.high)
        by_scan = errors**2 @ self.weights + excess**2 @ self.limit_weights
        return np.asarray(by_scan.sum(-1) + (moves**2 @ self.move_weights).sum(-1))


@dataclass(frozen=True, slots=True)
class InputLimits:
    """The inputs as they are now, and their hard limits. With a `max_move` of 0 an input stays."""

    now: Array
    low: Array
    high: Array
    max_move: Array


def best_moves(prediction: Prediction, objective: Objective, limits: InputLimits) -> Array:
    """The moves (moves, inputs) of least cost."""
    horizon, outputs = objective.reference.shape
    count, inputs = prediction.dynamic.shape[2:]
    # In these units every move has a weight of 1, whatever the units of the plant.
    movable = (limits.max_move > 0).nonzero()[0]
    unit = objective.move_weights[movable] ** -0.5
    moves, size = np.zeros((count, inputs)), count * len(movable)
    if not size:
        return moves
    free = prediction.free[:horizon]
    dynamic = (prediction.dynamic[:horizon].take(movable, 3) * unit).reshape(horizon, outputs, -1)
    root = np.sqrt(objective.weights)
    weighted = (dynamic * root[:, None]).reshape(-1, size)
    identity = np.eye(size)
    rows = identity.reshape(count, -1, size).cumsum(0).reshape(size, size)
    hessian = weighted.T @ weighted + identity
    gradient = ((free - objective.reference) * root).ravel() @ weighted

    # First the bounds of the moves, then those of their running sums.
    bounds = [limits.max_move, limits.high - limits.now, -limits.max_move, limits.low - limits.now]
    upper, lower = (np.array(bounds).take(movable, 1) / unit).repeat(count, 0).reshape(2, -1)

    limited = (np.isfinite(objective.low) | np.isfinite(objective.high)).nonzero()[0]
    if len(limited):
        # One slack for each scan, so that an excess that cannot be avoided excuses no other.
        root = np.sqrt(objective.limit_weights[limited])
        soft = (dynamic[:, limited] * root[:, None]).reshape(-1, size)
        slacks, none = np.eye(len(soft)), np.zeros(soft.shape)
        hessian = np.block([[hessian, none.T], [none, slacks]])
        gradient = np.append(gradient, np.zeros(len(soft)))
        rows = np.block([[rows, none.T], [soft, -slacks]])
        endless = np.full(len(soft), np.inf)
        above, below = (
            ((side - free)[:, limited] * root).ravel() for side in (objective.high, objective.low)
        )
        upper = np.concatenate([upper[:size], endless, upper[size:], above])
        lower = np.concatenate([lower[:size], -endless, lower[size:], below])

    # daqp's tolerances are absolute, and would swallow the limits of a cv with tiny values.
    scale = 1.0
    if abs(gradient).max() < 0.01:
        scale = min(max(abs(gradient).max(), lower.max(), -upper.min(), 1e-30), 1.0)
        gradient, lower, upper = gradient / scale, lower / scale, upper / scale
    solution = scale * solve_qp(hessian, gradient, rows, lower, upper)
    moves[:, movable] = solution[:size].reshape(count, -1) * unit
    return moves


def solve_qp(hessian: Array, gradient: Array, rows: Array, lower: Array, upper: Array) -> Array:
    """Minimise x'Hx / 2 + g'x with lower ≤ [x, rows x] ≤ upper."""
    # daqp calls a problem that holds NaN "optimal".
    room = (upper - lower).min()
    if not math.isfinite(hessian.sum() + gradient.sum() + rows.sum()) or math.isnan(room):
        raise NoSafeMove("the prediction is not finite")
    solution, _, outcome, _ = daqp.solve(
        hessian, gradient, rows, np.minimum(upper, 1e30), np.maximum(lower, -1e30), iter_limit=5000
    )
    if outcome == -1 or room < 0:
        raise NoSafeMove("no move keeps all the limits")
    if outcome != 1 or not math.isfinite(solution.sum()):
        raise NoSafeMove(f"the optimiser found no solution (daqp's exit flag is {outcome})")
    return np.asarray(solution)
