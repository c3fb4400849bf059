"""Observers whose gain comes from a matrix P: Kalman's filters and the high-gain observer.

P is kept as a root U, with P = UᵀU, and updated by orthogonal transformations alone. Rounding
therefore cannot make it asymmetric or indefinite.
"""

import math
from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dgeqrf

from ...common.arrays import Array
from ..systems.linear_system import LinearSystem
from ..systems.system import System, Vector
from .observer import Observer, decay

_MOST_LAYOUTS = 256  # many sensors that come and go have too many combinations to keep
_MOST_PIECES = 32  # bounds the time of a step after a gap


@lru_cache(maxsize=64)
def _upper(rows: int, columns: int) -> Array:
    return np.asfortranarray(np.triu(np.ones((rows, columns))))


def _triangle(rows: Array) -> Array:
    """The square, upper triangular T with TᵀT = rowsᵀ rows."""
    length, size = rows.shape
    triangle: Array = dgeqrf(rows)[0]
    # LAPACK leaves its reflectors below the diagonal. Masking is quicker before slicing.
    triangle *= _upper(length, size)
    return triangle[:size]


class SquareRootFilter(Observer):
    """The measurement update that the three share."""

    constant_states = 0
    """How many of the last states are true constants, which a gap casts no doubt on."""

    def reset(self) -> None:
        super().reset()
        self._root = np.diag(self.system.spread)
        """U (n or more, n). A prediction adds rows, and the next correction folds them in."""
        self._layouts: dict[tuple[int, ...], tuple[Array, Array]] = {}
        self._jacobian: Array | None = None

    @property
    def root(self) -> Array:
        """U (n, n)."""
        if len(self._root) > len(self.x):
            self._root = _triangle(self._root)
        return self._root

    @property
    def covariance(self) -> Array:
        """P (n, n)."""
        root = self.root
        return root.T @ root

    def widen_uncertainty(self) -> None:
        doubted = np.diag(self.system.spread)[: len(self.x) - self.constant_states]
        self._root = np.vstack([self.root, doubted])

    def correct(self, errors: Vector, jacobian: Array, used: tuple[int, ...]) -> None:
        """With N the noise's root, [[U Hᵀ, U], [N, 0]] is turned into [[S, S Kᵀ], [0, U⁺]].

        SᵀS is the covariance of the errors, and K the gain.
        """
        if jacobian is not self._jacobian or used not in self._layouts:
            self._lay_out(jacobian, used)
        beside, below = self._layouts[used]
        count, joint = len(errors), _triangle(np.concatenate((self._root.dot(beside), below)))
        self._root = joint[count:, count:]
        self.error_root = joint[:count, :count]
        """S of the last correction."""
        # K e = (S Kᵀ)ᵀ S⁻ᵀ e. The last argument transposes S; keywords would take longer.
        self.move(dtrsv(self.error_root, errors, 1, 0, 0, 1).dot(joint[:count, count:]))

    def _lay_out(self, jacobian: Array, used: tuple[int, ...]) -> None:
        """Keep [Hᵀ, I] and [N, 0] for these channels, for as long as H stays the same."""
        if jacobian is not self._jacobian or len(self._layouts) > _MOST_LAYOUTS:
            self._jacobian, self._layouts = jacobian, {}
        below = np.zeros((len(self.noise), len(used) + len(self.x)))
        below[:, : len(used)] = self.noise[:, used]
        self._layouts[used] = np.hstack([jacobian[list(used)].T, np.eye(len(self.x))]), below

    def state(self) -> dict[str, Any]:
        return {**super().state(), "root": self._root.copy()}

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        self._root = np.array(state["root"])


class StochasticFilter(SquareRootFilter):
    """P is the covariance of the estimate's error."""

    def __init__(self, system: System, noise: Array, process_noise: Array) -> None:
        """With G = `process_noise`, GᵀG is the covariance that the states gain per second."""
        self.process_noise = process_noise
        super().__init__(system, noise)

    def correct_by_lab(self, error: float, jacobian: Array, channel: int) -> None:
        self.correct([error], jacobian, (channel,))

    def error_deviation(self, place: int) -> float:
        return math.hypot(*self.error_root[:, place].tolist())

    def deviations(self) -> Vector:
        return list(map(math.hypot, *self._root.tolist()))


class KalmanFilter(StochasticFilter):
    """The Kalman filter, discretised exactly for each time step: P ← Φ P Φᵀ + Q."""

    def __init__(self, system: LinearSystem, noise: Array, process_noise: Array) -> None:
        super().__init__(system, noise, process_noise)
        self._noise_over = lru_cache(maxsize=256)(partial(system.noise_over, process_noise))

    def predict(self, u: Vector, dt: float) -> None:
        self.x, transition = self.system.advance(self.x, u, dt)
        self._root = np.concatenate((self.root.dot(transition.T), self._noise_over(dt)))


class ExtendedKalmanFilter(StochasticFilter):
    """The continuous-discrete EKF. Process noise is summed by the trapezoidal rule.

    A prediction over several `period`s is made in pieces, to keep that rule accurate.
    """

    def __init__(self, system: System, noise: Array, process_noise: Array, period: float) -> None:
        super().__init__(system, noise, process_noise)
        self._period = period

    def predict(self, u: Vector, dt: float) -> None:
        pieces = min(round(dt / self._period), _MOST_PIECES) or 1
        half = self.process_noise * math.sqrt(dt / pieces / 2)
        for _ in range(pieces):
            self.x, transition = self.system.advance(self.x, u, dt / pieces)
            carried = np.concatenate((self.root, half)).dot(transition.T)
            self._root = np.concatenate((carried, half))


class HighGainObserver(SquareRootFilter):
    """The gain is S⁻¹Hᵀ, where S = P⁻¹ follows S' = −θ (S − S₀) − AᵀS − S A between readings.

    On a chain of integrators, and with S₀ = 0, that is the classic gain with every pole at −θ;
    this form needs no change of coordinates. S₀ = diag(spread)⁻² bounds the gain where a state
    can hardly be seen. θ = 1 / `response_time`.
    """

    def __init__(self, system: System, noise: Array, response_time: float) -> None:
        super().__init__(system, noise)
        self._response_time = response_time
        self._floor = system.spread * (self.noise_sd / system.channel_spread()).min()

    def predict(self, u: Vector, dt: float) -> None:
        self.x, transition = self.system.advance(self.x, u, dt)
        size, spread = len(self.x), self.system.spread
        kept = decay(dt, self._response_time)
        # P would collapse for states that decay faster than θ / 2, and they would go uncorrected.
        # So they keep a floor, at which a sensor of such a state has a gain near 1 − kept.
        decayed = np.maximum(1 - transition.diagonal() ** 2, 1e-6)
        floor = np.diag(self._floor * np.sqrt(decayed * (1 - kept)))
        grown = np.vstack([self.root @ transition.T / math.sqrt(kept), floor])
        # Adding (1 − kept) S₀ to S is a measurement update with H = √(1 − kept) / spread.
        joint = np.zeros((3 * size, 2 * size))
        joint[: 2 * size] = np.hstack([grown * (math.sqrt(1 - kept) / spread), grown])
        joint[2 * size :, :size] = np.eye(size)
        self._root = _triangle(joint)[size:, size:]
