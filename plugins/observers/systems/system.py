"""What an observer needs of a process.

Time is in seconds. Short vectors are lists, because a NumPy call costs more than their arithmetic.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ...common.arrays import Array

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
        expected, jacobian = self.observe(self.initial, self.typical_inputs)
        spread = np.linalg.norm(jacobian * self.spread, axis=1)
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
