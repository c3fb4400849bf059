"""Fitting a network's weights by quasi-Newton steps, with exact gradients through time."""

from dataclasses import dataclass

import numpy as np

from ...common.arrays import Array
from .network import ForwardPass, Network, SequenceBatch, Weights, flatten, unflatten

_DAMPING = 1e-4


@dataclass(frozen=True)
class Loss:
    """What a run's predictions or estimates should be. `weight` is 0 where that is unknown.

    An error r costs weight · c² ln(1 + r²/c²) / 2, with c = `knee`: r²/2 while it is small, and
    little more for an outlier.
    """

    target: Array
    weight: Array
    knee: float

    def cost(self, got: Array) -> float:
        """The total cost."""
        each = self.weight * np.log1p(np.square((got - self.target) / self.knee))
        return float(each.sum(dtype=np.float64)) * self.knee**2 / 2

    def robust_weight(self, got: Array) -> Array:
        """The derivative of the cost, divided by the error."""
        robust_weight: Array = self.weight / (1 + np.square((got - self.target) / self.knee))
        return robust_weight


@dataclass(frozen=True)
class FitProblem:
    """A network with its training sequences."""

    network: Network
    batch: SequenceBatch
    prediction: Loss
    estimate: Loss | None = None

    def run(self, weights: Weights) -> ForwardPass:
        """A pass in the batch's own precision."""
        cast = {name: w.astype(self.batch.measured.dtype) for name, w in weights.items()}
        return ForwardPass(self.network, cast, self.batch)

    def cost(self, run: ForwardPass) -> float:
        """The cost of a pass."""
        return sum(loss.cost(got) for loss, got in self._pairs(run))

    def gradient(self, run: ForwardPass) -> Array:
        """The derivative of `cost` by the flattened weights."""
        slopes = [loss.robust_weight(got) * (got - loss.target) for loss, got in self._pairs(run)]
        return run.gradient(*slopes)

    def curvature(self, run: ForwardPass, passes: int, random: np.random.Generator) -> Array:
        """An unbiased estimate of the Gauss-Newton matrix JᵀJ.

        Errors of random sign s, carried back through one sequence, give v = Jᵀs, and the mean of
        v vᵀ is JᵀJ. That costs a few gradients, where J itself would cost one for each weight.
        """
        roots = [np.sqrt(loss.robust_weight(got)) for loss, got in self._pairs(run)]
        signs = np.array([-1, 1], np.float32)
        rows = np.vstack(
            [
                run.gradient_of_each(*(root * random.choice(signs, root.shape) for root in roots))
                for _ in range(passes)
            ]
        ).astype(np.float64)
        return rows.T @ rows / passes

    def _pairs(self, run: ForwardPass) -> list[tuple[Loss, Array]]:
        pairs = [(self.prediction, run.predicted)]
        return [*pairs, (self.estimate, run.fed_back)] if self.estimate else pairs


def fit_weights(
    problem: FitProblem,
    weights: Weights,
    start: Weights,
    decay: float,
    steps: int,
    random: np.random.Generator,
) -> Weights:
    """BFGS steps from `weights`, with a weight decay that pulls towards `start`.

    The steps are taken in coordinates in which the Gauss-Newton matrix is the identity, so that
    BFGS need not spend its first hundreds of steps on learning it.
    """
    from scipy.linalg import cholesky, solve_triangular
    from scipy.optimize import minimize

    origin, centre = flatten(weights), flatten(start)
    passes = int(np.clip(np.ceil(2 * len(origin) / problem.batch.level.shape[1]), 2, 12))
    with np.errstate(all="ignore"):
        curvature = problem.curvature(problem.run(weights), passes, random)
    if not np.isfinite(curvature).all():
        curvature = np.eye(len(origin))
    diagonal = np.diag(curvature).copy()
    curvature[np.diag_indices(len(origin))] += _DAMPING * diagonal + decay
    root = cholesky(curvature, overwrite_a=True, check_finite=False)

    def place(point: Array) -> Array:
        vector: Array = origin + solve_triangular(root, point, check_finite=False)
        return vector

    def cost_and_gradient(point: Array) -> tuple[float, Array]:
        vector = place(point)
        pull = decay * (vector - centre)
        with np.errstate(all="ignore"):
            run = problem.run(unflatten(vector, weights))
            cost = problem.cost(run) + pull @ (vector - centre) / 2
            gradient = problem.gradient(run) + pull
        if not np.isfinite(cost + gradient.sum()):
            return 1e30, np.zeros_like(point)
        return float(cost), solve_triangular(root, gradient, trans="T", check_finite=False)

    # With no fewer corrections kept than steps taken, the limited memory loses nothing.
    options = {"maxiter": steps, "maxcor": steps, "maxfun": 2 * steps}
    first = np.zeros_like(origin)
    found = minimize(cost_and_gradient, first, jac=True, method="L-BFGS-B", options=options)
    return unflatten(place(found.x), weights)
