"""What an observer needs of a process, and the part that all observers share.

Time is in seconds. Short vectors are lists, because a NumPy call costs more than their arithmetic.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from operator import add
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Vector: TypeAlias = list[float]

SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


class ModelFailure(ValueError):
    """The model gives no finite answer from where the estimate is."""


class System(ABC):
    """n states x, driven by inputs u and seen through channels: the sensors, then the labs."""

    names: list[str]
    initial: Vector
    spread: Array
    """How far each state may be from `initial`; the scale wherever states are compared."""
    bounds: Sequence[tuple[int, float, float]] = ()
    """Index, minimum and maximum of the states that have limits."""
    typical_inputs: Vector
    sample_time: float | None = None
    """Set if the system moves only in steps of this length."""

    @abstractmethod
    def advance(self, x: Vector, u: Vector, dt: float) -> tuple[Vector, Array]:
        """The state after `dt` with u held, and its derivative Φ (n, n) with respect to x."""

    @abstractmethod
    def observe(self, x: Vector, u: Vector) -> tuple[Vector, Array]:
        """What each channel should read, and its derivative H (channels, n)."""

    @abstractmethod
    def linearisations(self) -> Iterable[Sequence[tuple[Array, Array]]]:
        """For a few states, the pairs (A, C) under a few inputs, to judge observability by."""

    def clip(self, x: Vector) -> Vector:
        """Move x inside its limits, in place."""
        for index, low, high in self.bounds:
            if x[index] < low:
                x[index] = low
            elif x[index] > high:
                x[index] = high
        return x

    def channel_spread(self) -> Array:
        """How far each channel may be from its typical reading."""
        expected, slopes = self.observe(self.initial, self.typical_inputs)
        spread = np.linalg.norm(slopes * self.spread, axis=1)
        return np.where(spread > 0, spread, default_spread(expected))


def default_spread(typical: Sequence[float]) -> Array:
    """A tenth of each value, or 1 where it is 0."""
    return np.array([abs(value) / 10 or 1.0 for value in typical])


def require_known(key: str, given: Iterable[str], known: Sequence[str]) -> None:
    """Raise ValueError if the setting `key` names something that is not among `known`."""
    for name in given:
        if name not in known:
            choices = f"choose from {', '.join(known)}" if known else "there is nothing to name"
            raise ValueError(f"`{key}` names {name!r}, which it cannot: {choices}")


def override(
    key: str, given: Mapping[str, float], names: Sequence[str], defaults: Iterable[float]
) -> Array:
    """One value for each name: from the setting `key` if it has one, or else the default."""
    require_known(key, given, names)
    return np.array([given.get(*pair) for pair in zip(names, defaults, strict=True)], dtype=float)


def square_root(covariance: Array) -> Array:
    """G with GᵀG = covariance, which may be singular and may mix large and small units."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    divisor = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    root: Array = (vectors * np.sqrt(np.maximum(values, 0))).T * scale
    return root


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

    def doubt(self) -> None:
        """Keep the estimate, but trust it no more than the initial one."""

    @abstractmethod
    def predict(self, u: Vector, dt: float) -> None:
        """Move the estimate on by `dt`, with the inputs held at u."""

    @abstractmethod
    def correct(self, errors: Vector, slopes: Array, used: tuple[int, ...]) -> None:
        """Take in the channels `used`: their readings less the expected ones, and all of H."""

    def correct_once(self, error: float, slopes: Array, channel: int) -> None:
        """Take in a lone, precise result, by the smallest move that agrees with it."""
        direction = slopes[channel] * self.system.spread**2
        if reach := float(slopes[channel] @ direction):
            self.move(direction * (error / reach))

    def update(self, readings: Sequence[float], u: Vector) -> None:
        """Correct by a reading of each channel, NaN where there is none."""
        expected, slopes = self.system.observe(self.x, u)
        used = tuple([index for index, value in enumerate(readings) if math.isfinite(value)])
        if used:
            self.correct([readings[index] - expected[index] for index in used], slopes, used)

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
