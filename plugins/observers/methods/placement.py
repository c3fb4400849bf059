"""Observers whose gain L places poles: Luenberger's, the geometric and the sliding-mode one.

From one correction to the next the error is multiplied by (I − L H) Φ. Gains are designed for
that sampled system, with the channels at hand and the time that has really passed, so that a slow
scan or a missing sensor does not make them unstable.
"""

import cmath
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ...common.arrays import Array
from ..systems.linear_system import LinearSystem
from ..systems.system import System, Vector
from .gains import placed_gain, pole_shifting_gain, switching_gain
from .observer import Observer, decay

_BOUNDARY_LAYER = 3.0  # standard deviations of noise, so that noise alone does not switch


class PlacingObserver(Observer):
    """Keeps Φ and the time since the last correction."""

    def __init__(self, system: System, noise: Array, response_time: float) -> None:
        super().__init__(system, noise)
        self._response_time = response_time

    def reset(self) -> None:
        super().reset()
        self.widen_uncertainty()

    def widen_uncertainty(self) -> None:
        self._elapsed = 0.0
        self._transition = np.eye(len(self.x))

    def predict(self, u: Vector, dt: float) -> None:
        self.x, transition = self.system.advance(self.x, u, dt)
        self._transition = transition.dot(self._transition)
        self._elapsed += dt

    def correct(self, errors: Vector, jacobian: Array, used: tuple[int, ...]) -> None:
        if self._elapsed:
            self.move(self._correction(errors, jacobian, used))
            self.widen_uncertainty()
        else:
            # At a start the outputs are set to the readings: sent through the gain, so large an
            # error would throw the other states far out.
            _, scaled = self._scaled(self._transition, jacobian, used)
            weights = np.linalg.solve(
                scaled @ scaled.T + np.eye(len(used)), errors / self.noise_sd[list(used)]
            )
            self.move(scaled.T @ weights * self.system.spread)

    @abstractmethod
    def _correction(self, errors: Vector, jacobian: Array, used: tuple[int, ...]) -> Array:
        """The change of the estimate."""

    def state(self) -> dict[str, Any]:
        return {**super().state(), "elapsed": self._elapsed, "transition": self._transition.copy()}

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        self._elapsed, self._transition = state["elapsed"], np.array(state["transition"])

    def _scaled(
        self, transition: Array, jacobian: Array, used: Sequence[int]
    ) -> tuple[Array, Array]:
        """Φ and H without units."""
        spread, rows = self.system.spread, list(used)
        scaled_jacobian = jacobian[rows] * spread / self.noise_sd[rows, None]
        return transition * spread / spread[:, None], scaled_jacobian


class LuenbergerObserver(PlacingObserver):
    """`poles` are per second, with complex ones in conjugate pairs.

    States that the channels at hand cannot see keep their own poles; the slowest of `poles` go to
    the others. Without `poles` the gain is the geometric observer's.
    """

    def __init__(
        self,
        system: LinearSystem,
        noise: Array,
        response_time: float,
        poles: Sequence[complex] = (),
    ) -> None:
        super().__init__(system, noise, response_time)
        self._linear = system
        self._poles = sorted(poles, key=lambda pole: (-pole.real, abs(pole.imag)))
        self.gain = lru_cache(maxsize=256)(self._gain)

    def _correction(self, errors: Vector, jacobian: Array, used: tuple[int, ...]) -> Array:
        correction: Array = self.gain(self._elapsed, used).dot(errors)
        return correction

    def _gain(self, dt: float, used: tuple[int, ...]) -> Array:
        """L (n, channels used) for corrections `dt` apart."""
        transition, jacobian = self._scaled(self._linear.over(dt)[0], self._linear.c, used)
        if self._poles:
            gain = placed_gain(transition, jacobian, [cmath.exp(pole * dt) for pole in self._poles])
        else:
            gain = pole_shifting_gain(
                transition, jacobian, decay(dt, self._response_time), len(self.x)
            )
        gain *= self.system.spread[:, None] / self.noise_sd[list(used)]
        return gain


class GeometricObserver(PlacingObserver):
    """Corrects through the inverse of the observability map, linearised at the estimate.

    The poles of the part that can be seen well move left by 1 / `response_time`.
    """

    def __init__(
        self, system: System, noise: Array, response_time: float, order: int | None = None
    ) -> None:
        super().__init__(system, noise, response_time)
        self._order = order or len(system.names)

    def _correction(self, errors: Vector, jacobian: Array, used: tuple[int, ...]) -> Array:
        transition, jacobian = self._scaled(self._transition, jacobian, used)
        gain = pole_shifting_gain(
            transition, jacobian, decay(self._elapsed, self._response_time), self._order
        )
        scaled = errors / self.noise_sd[list(used)]
        return self._injection(transition, jacobian, gain, scaled, used) * self.system.spread

    def _injection(
        self, transition: Array, jacobian: Array, gain: Array, errors: Array, used: tuple[int, ...]
    ) -> Array:
        return gain @ errors


class SlidingModeObserver(GeometricObserver):
    """The geometric observer plus a switching term that pulls the measured outputs to the readings.

    That term gives at most `switching` (channels,) in one correction, and reaches the other states
    as an equivalent injection. In place of a sign, which would chatter, it has a boundary layer
    that is wider than `switching` by three standard deviations of the noise.
    """

    def __init__(
        self,
        system: System,
        noise: Array,
        response_time: float,
        switching: Array,
        order: int | None = None,
    ) -> None:
        super().__init__(system, noise, response_time, order)
        self._switching = switching / self.noise_sd[: len(switching)]

    def _injection(
        self, transition: Array, jacobian: Array, gain: Array, errors: Array, used: tuple[int, ...]
    ) -> Array:
        switching = self._switching[list(used)]
        layer = switching + _BOUNDARY_LAYER
        extra = switching_gain(transition, jacobian, gain, switching / layer)
        injection: Array = gain @ errors + extra @ np.clip(errors, -layer, layer)
        return injection
