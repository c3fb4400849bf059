"""What all observers share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from operator import add
from typing import Any

import numpy as np

from ...common.arrays import Array
from ..systems.system import System, Vector


def decay(dt: float, response_time: float) -> float:
    """The part of an error that is to be left after `dt`. Never 0, as gains divide by it."""
    return math.exp(-min(dt / response_time, 20))


class Observer(ABC):
    """An estimate x that follows the system's model and is corrected by measurements."""

    def __init__(self, system: System, noise: Array) -> None:
        self.system = system
        self.noise = noise
        """G (channels, channels), where GᵀG is the covariance of the measurement noise."""
        self.noise_sd: Array = np.linalg.norm(noise, axis=0)
        self.reset()

    def reset(self) -> None:
        """Forget everything."""
        self.x = list(self.system.initial)

    def widen_uncertainty(self) -> None:
        """Keep the estimate, but trust it no more than the initial one."""

    @abstractmethod
    def predict(self, u: Vector, dt: float) -> None:
        """Move the estimate on by `dt`, with the inputs held at u."""

    @abstractmethod
    def correct(self, errors: Vector, jacobian: Array, used: tuple[int, ...]) -> None:
        """Take in the channels `used`: their readings less the expected ones, and all of H."""

    def correct_by_lab(self, error: float, jacobian: Array, channel: int) -> None:
        """Take in a lone, precise result, by the smallest move that agrees with it."""
        direction = jacobian[channel] * self.system.spread**2
        if reach := float(jacobian[channel] @ direction):
            self.move(direction * (error / reach))

    def update(self, readings: Sequence[float], u: Vector) -> None:
        """Correct by a reading of each channel, NaN where there is none."""
        expected, jacobian = self.system.observe(self.x, u)
        used = tuple([index for index, value in enumerate(readings) if math.isfinite(value)])
        if used:
            self.correct([readings[index] - expected[index] for index in used], jacobian, used)

    def move(self, change: Array) -> None:
        """Add to the estimate, within its limits."""
        self.x = list(map(add, self.x, change.tolist()))
        if self.system.bounds:
            self.system.clip(self.x)

    def deviations(self) -> Vector:
        """The standard deviation of each state, if the method has one."""
        return []

    def error_deviation(self, place: int) -> float:
        """How large one of the last correction's errors was expected to be, if the method knows."""
        return math.inf

    def state(self) -> dict[str, Any]:
        """A copy of all that later estimates depend on."""
        return {"x": list(self.x)}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from what `state` returned."""
        self.reset()
        self.x = self.system.clip(list(state["x"]))
