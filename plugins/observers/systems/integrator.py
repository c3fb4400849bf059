"""Exponential Rosenbrock steps: exact for a linear model, however stiff it is or long the step.

With J the Jacobian, a step h is x + h φ(hJ) f(x), plus a third-order term that is also its error.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import expm
from scipy.linalg.lapack import dgesv

from ...common.arrays import Array
from .system import ModelFailure, System, Vector

MOST_STEPS = 1000  # in one call, so that no model can hang a scan
TOLERANCE = 1e-3
"""Of the second-order solution, as a share of a state's spread. The third-order one is used."""

# Padé's (3, 3) approximation, as weights of I, M, M² and M³: the denominator, and then the
# numerators of exp(M) and of φ(M) = (exp(M) − I) / M.
_PADE = np.array([[1, -1 / 2, 1 / 10, -1 / 120], [1, 1 / 2, 1 / 10, 1 / 120], [1, 0, 1 / 60, 0]])


class Exponential:
    """exp(M) and φ(M) for M = J·step, where the states have the sizes in `spread`."""

    def __init__(self, spread: Array) -> None:
        size = len(spread)
        self._scaling = spread / spread[:, None]
        self._weights = (self._scaling.T**2).ravel()
        # All are held transposed, which is how both LAPACK and the Jacobian have them.
        self._powers = np.zeros((4, size * size))
        self._powers[0] = np.eye(size).ravel()
        self._first, self._second, self._third = self._powers[1:].reshape(3, size, size)
        self._cube = self._powers[3]
        self._sums = np.zeros((3, size * size))
        stacked = self._sums.reshape(3 * size, size)
        self._denominator, self._numerators = stacked[:size].T, stacked[size:].T

    def __call__(self, jacobian: Array, step: float) -> tuple[Array, Array]:
        size = len(jacobian)
        np.multiply(jacobian.T, step, self._first)
        self._first.dot(self._first, self._second)
        self._first.dot(self._second, self._third)
        if self._weights.dot(self._cube * self._cube) < 4:
            # Good to 1e-4 here. With SciPy's alone, an EKF step costs more than filterpy's.
            _PADE.dot(self._powers, self._sums)
            both = dgesv(self._denominator, self._numerators)[2]
        else:
            block = np.eye(2 * size, k=size)
            block[:size, :size] = self._first.T * self._scaling
            both = expm(block)[:size] / np.tile(self._scaling, 2)
        return both[:, :size], both[:, size:]


class Integrator:
    """Integrates x' = f(x) with an adaptive step, inside the system's limits.

    `linearise(x)` gives f and its Jacobian, and `rates(x)` gives f alone.
    """

    def __init__(
        self,
        system: System,
        linearise: Callable[[Vector], tuple[Array, Array]],
        rates: Callable[[Vector], Array],
    ) -> None:
        self._linearise, self._rates = linearise, rates
        self._bounds, self._clip = system.bounds, system.clip
        self._scales = system.spread.tolist()
        self._exponential = Exponential(system.spread)

    def advance(self, x: Vector, duration: float) -> tuple[Vector, Array]:
        """The state after `duration`, and its derivative Φ with respect to x."""
        left = step = duration
        total, rates, failure = None, None, None
        with np.errstate(all="ignore"):
            for _ in range(MOST_STEPS):
                if rates is None:
                    rates, jacobian = self._linearise(x)
                    pinned = self._pin(x, rates, jacobian)
                try:
                    reached, transition, error = self._try(x, rates, jacobian, pinned, step)
                except ModelFailure as outside:
                    error, failure = math.inf, outside
                if error <= 1:
                    total = transition if total is None else transition.dot(total)
                    x, left, rates = reached, left - step, None
                    if left <= 0:
                        return x, total
                elif not np.isfinite(jacobian).all():
                    raise ModelFailure("the model's rates are not finite")
                step = min(left, step * min(max(0.8 / (error + 1e-9) ** (1 / 3), 0.1), 5))
        raise failure or ModelFailure(f"the model runs away or needs over {MOST_STEPS} steps")

    def _pin(self, x: Vector, rates: Array, jacobian: Array) -> list[tuple[int, float]]:
        """Hold the states that push against a limit, as the level of an overflowing tank does.

        Returns their indices, each with the sign of the way back in.
        """
        pinned = []
        for index, low, high in self._bounds:
            if not low < x[index] < high:
                inwards = 1.0 if x[index] <= low else -1.0
                if rates[index] * inwards < 0:
                    rates[index] = jacobian[index] = 0
                    pinned.append((index, inwards))
        return pinned

    def _try(
        self,
        x: Vector,
        rates: Array,
        jacobian: Array,
        pinned: Sequence[tuple[int, float]],
        step: float,
    ) -> tuple[Vector, Array, float]:
        """The state reached, Φ, and the error as a multiple of the tolerance."""
        transition, phi = self._exponential(jacobian, step)
        mean_rates = phi.dot(rates).tolist()
        reached = [value + step * mean_rates[index] for index, value in enumerate(x)]
        # The linearised model would end with the rates Φ f.
        missed = self._rates(self._clip(reached[:])) - transition.dot(rates)
        for index, inwards in pinned:
            if missed[index] * inwards < 0:
                missed[index] = 0
        error, scales = 0.0, self._scales
        for index, rate in enumerate(phi.dot(missed).tolist()):
            # What the linearisation misses grows with the square of time, hence the third.
            repair = rate * step / 3
            scale, size = scales[index], abs(x[index]) + abs(reached[index])
            # A state far below its spread is followed in proportion to its own size.
            error += abs(repair) / (scale + 1e-3 * size if size > scale else size + 1e-3 * scale)
            reached[index] += repair
        return self._clip(reached), transition, error / TOLERANCE if error >= 0 else math.inf
