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
from scipy.linalg.lapack import dgeqrf, dtrtrs

from ...common.arrays import Array
from ..systems.linear_system import LinearSystem
from ..systems.system import System, Vector
from .observer import Observer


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
        self._layouts: dict[tuple[int, ...], tuple[Array, Array, Array]] = {}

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
        layout = self._layouts.get(used)
        if layout is None or layout[0] is not jacobian:
            if len(self._layouts) > 256:
                self._layouts.clear()
            layout = self._layouts[used] = jacobian, *self._layout(jacobian, used)
        self._fold(np.concatenate((self._root.dot(layout[1]), layout[2])), errors)

    def _layout(self, jacobian: Array, used: tuple[int, ...]) -> tuple[Array, Array]:
        """[Hᵀ, I] and [N, 0]."""
        noise = np.zeros((len(self.noise), len(used) + len(self.x)))
        noise[:, : len(used)] = self.noise[:, used]
        return np.hstack([jacobian[list(used)].T, np.eye(len(self.x))]), noise

    def _fold(self, rows: Array, errors: Vector) -> None:
        count, joint = len(errors), _triangle(rows)
        self._root = joint[count:, count:]
        self.error_root = joint[:count, :count]
        """S of the last correction."""
        self._weights = joint[:count, count:]
        # K e = (S Kᵀ)ᵀ S⁻ᵀ e. The last argument transposes S; keywords would take longer.
        self.move(dtrsv(self.error_root, errors, 1, 0, 0, 1).dot(self._weights))

    @property
    def gain(self) -> Array:
        """K of the last correction."""
        gain: Array = dtrtrs(self.error_root, self._weights)[0].T
        return gain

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
    """The Kalman filter, discretised exactly for each time step.

    Once P has stopped changing, a step like the last one reuses its gain.
    """

    def __init__(self, system: LinearSystem, noise: Array, process_noise: Array) -> None:
        super().__init__(system, noise, process_noise)
        self._noise_over = lru_cache(maxsize=256)(partial(system.noise_over, process_noise))
        self._plans = lru_cache(maxsize=256)(self._plan)
        self._linear = system

    def reset(self) -> None:
        super().reset()
        self._waiting: tuple[Array, float] | None = None
        """A prediction that P does not show yet."""
        self._pattern: tuple[float, tuple[int, ...]] | None = None
        self._repeats = 0
        self._earlier: Array | None = None
        self._settled: Vector = []
        self._settled_gain: Array = np.empty(0)

    @property
    def root(self) -> Array:
        self._catch_up()
        return super().root

    def widen_uncertainty(self) -> None:
        super().widen_uncertainty()
        self._pattern, self._settled = None, []

    def predict(self, u: Vector, dt: float) -> None:
        if self._waiting:
            self._root = self.root
        self.x, transition = self.system.advance(self.x, u, dt)
        self._waiting = transition, dt

    def correct(self, errors: Vector, jacobian: Array, used: tuple[int, ...]) -> None:
        pattern = (self._waiting[1], used) if self._waiting else None
        if pattern is None or pattern != self._pattern:
            self._repeats, self._earlier = 0, None
        elif self._settled:
            self._waiting = None
            self.move(self._settled_gain.dot(errors))
            return
        if self._waiting and len(self._root) == len(self.x):
            carry, rows, top = self._plans(self._waiting[1], used)
            top[...] = self._root.dot(carry)
            self._waiting = None
            self._fold(rows, errors)
        else:
            self._catch_up()
            super().correct(errors, jacobian, used)
        self._pattern, self._settled = pattern, []
        self._repeats += 1
        if self._repeats % 32 == 0:
            covariance, deviations = self.covariance, self.deviations()
            allowed = 1e-12 * np.outer(deviations, deviations)
            if self._earlier is not None and (np.abs(covariance - self._earlier) <= allowed).all():
                self._settled, self._settled_gain = deviations, self.gain
            self._earlier = covariance

    def _plan(self, dt: float, used: tuple[int, ...]) -> tuple[Array, Array, Array]:
        """For a prediction and correction in one: what U multiplies, the rows, and U's part."""
        widen, noise = self._layout(self._linear.c, used)
        carry = self._linear.over(dt)[0].T @ widen
        rows = np.asfortranarray(np.vstack([carry, self._noise_over(dt) @ widen, noise]))
        return carry, rows, rows[: len(carry)]

    def deviations(self) -> Vector:
        if self._waiting:
            self._catch_up()
        return self._settled or StochasticFilter.deviations(self)

    def state(self) -> dict[str, Any]:
        self._catch_up()
        return super().state()

    def _catch_up(self) -> None:
        if self._waiting:
            transition, dt = self._waiting
            root = super().root
            self._root = np.concatenate((root.dot(transition.T), self._noise_over(dt)))
            self._waiting, self._pattern, self._settled = None, None, []


class ExtendedKalmanFilter(StochasticFilter):
    """The continuous-discrete EKF. Process noise is summed by the trapezoidal rule.

    A prediction over several `period`s is made in pieces, to keep that rule accurate.
    """

    def __init__(self, system: System, noise: Array, process_noise: Array, period: float) -> None:
        super().__init__(system, noise, process_noise)
        self._period = period
        self._half_noise = lru_cache(maxsize=256)(lambda dt: process_noise * math.sqrt(dt / 2))

    def predict(self, u: Vector, dt: float) -> None:
        pieces = min(round(dt / self._period), 32) or 1
        half = self._half_noise(dt / pieces)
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
        kept = math.exp(-min(dt / self._response_time, 20))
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
