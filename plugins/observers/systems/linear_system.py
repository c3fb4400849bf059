"""A linear state-space model, continuous or discrete."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm, matrix_balance

from ...common.arrays import Array
from .system import System, Vector, default_spread, square_root


class LinearSystem(System):
    """x' = A x + B u per second (or per `sample_time`: x⁺ = A x + B u), and y = C x + D u.

    x, u and y in these equations are deviations from the `operating_point` (x₀, u₀, y₀).
    """

    def __init__(
        self,
        a: ArrayLike,
        b: ArrayLike,
        c: ArrayLike,
        d: ArrayLike | None = None,
        *,
        sample_time: float | None = None,
        operating_point: tuple[Vector, Vector, Vector] | None = None,
    ) -> None:
        self.a, b, self.c = (np.array(matrix, dtype=float) for matrix in (a, b, c))
        (states, inputs), channels = b.shape, len(self.c)
        d = np.zeros((channels, inputs)) if d is None else np.array(d, dtype=float)
        x0, u0, y0 = operating_point or ([0.0] * states, [0.0] * inputs, [0.0] * channels)
        self.sample_time = sample_time
        self.names = [f"x{index + 1}" for index in range(states)]
        self.initial, self.typical_inputs = list(x0), list(u0)
        self.spread = default_spread(x0)
        # Both act on (x, u, 1).
        self._output = np.column_stack([self.c, d, y0 - self.c @ x0 - d @ u0])
        drift = -self.a @ x0 - b @ u0 + (x0 if sample_time else 0)
        self._drive = np.column_stack([b, drift])
        self._feeds_through = bool(d.any())
        self._reached: tuple[Vector, Vector] = [], []
        """The last result of `advance`, and its channels: one product gives both."""
        self.over = lru_cache(maxsize=256)(self._over)

    def advance(self, x: Vector, u: Vector, dt: float) -> tuple[Vector, Array]:
        transition, whole = self.over(dt)
        both, size = whole.dot([*x, *u, 1.0]).tolist(), len(x)
        self._reached = both[:size], both[size:]
        return both[:size], transition

    def observe(self, x: Vector, u: Vector) -> tuple[Vector, Array]:
        if x == self._reached[0] and not self._feeds_through:
            return self._reached[1], self.c
        return self._output.dot([*x, *u, 1.0]).tolist(), self.c

    def linearisations(self) -> Iterable[Sequence[tuple[Array, Array]]]:
        return [[(self.a, self.c)]]

    def _over(self, dt: float) -> tuple[Array, Array]:
        """Φ, and the matrix that takes (x, u, 1) to the state and the channels after `dt`."""
        size = len(self.a)
        block = np.eye(2 * size, k=size)
        if self.sample_time:
            block[:size, :size], block[size:, size:] = self.a, np.eye(size)
            top = np.linalg.matrix_power(block, round(dt / self.sample_time))[:size]
        else:
            block[:size, :size] = self.a
            top = expm(block * dt)[:size]
        transition = top[:, :size].copy()
        ahead = np.hstack([transition, top[:, size:] @ self._drive])
        channels = self.c @ ahead
        channels[:, size:] += self._output[:, size:]
        return transition, np.vstack([ahead, channels])

    def noise_over(self, noise: Array, dt: float) -> Array:
        """The root of the covariance that process noise builds up in `dt`.

        With G = `noise`, GᵀG is the covariance added per second.
        """
        intensity, size = noise.T @ noise, len(self.a)
        if self.sample_time:
            steps = round(dt / self.sample_time)
            transition, piece = self.a, intensity * self.sample_time
        else:
            # Van Loan's formula holds exp(−A t), which overflows on a stiff model unless t is
            # short. So it is used on a short piece, and the pieces are joined by doubling.
            speed = np.linalg.norm(matrix_balance(self.a, permute=False)[0], 1)
            steps = 2 ** math.ceil(math.log2(max(speed * dt, 1)))
            largest = intensity.max() or 1.0
            block = np.block([[-self.a, intensity / largest], [0 * self.a, self.a.T]])
            joined = expm(block * (dt / steps))
            transition = joined[size:, size:].T
            piece = transition @ joined[:size, size:] * largest
        total = np.zeros_like(intensity)
        while steps:
            if steps % 2:
                total = transition @ total @ transition.T + piece
            piece = transition @ piece @ transition.T + piece
            transition, steps = transition @ transition, steps // 2
        return square_root(total)
