"""What a plugin sees in one scan, and what it returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, TypeAlias


class Quality(IntEnum):
    """How far a value can be trusted. The worst of several is their `max`."""

    GOOD = 0
    UNCERTAIN = 1
    BAD = 2

    def __str__(self) -> str:
        return self.name.lower()


class Value(NamedTuple):
    """A number with its quality and, unless that is good, the reason."""

    value: float
    quality: Quality = Quality.GOOD
    reason: str = ""

    @classmethod
    def bad(cls, reason: str) -> "Value":
        """No value, and why."""
        return cls(math.nan, Quality.BAD, reason)


Outputs: TypeAlias = Mapping[str, float | Value]


class NotReady(Exception):
    """Raise it in `step` or `train` when there is no result. The message is shown as the reason."""


@dataclass(frozen=True, slots=True)
class Actuator:
    """The state of a tag that a controller moves."""

    readback: float
    """What the DCS holds now, and so what was really applied. NaN unless its quality is good."""
    min: float = -math.inf
    max: float = math.inf
    max_move: float = math.inf
    available: bool = True
    """False while the loop is local, or the readback is not good or lies outside the limits."""
    in_control: bool = False
    """True if the last move was written, and the readback shows it or may still come to.

    When false (first scan, shadow, local, an operator's change, a failed write), start again
    from the readback.
    """

    def clamp(self, value: float) -> float:
        """The nearest value that the limits and the largest move allow."""
        low = max(self.min, self.readback - self.max_move)
        high = min(self.max, self.readback + self.max_move)
        return min(max(value, low), high)


class Scan:
    """The values of one scan. Reading an uncertain one makes the plugin's outputs uncertain."""

    __slots__ = ("_actuators", "_doubt", "_values", "dt", "time")

    def __init__(
        self,
        time: float,
        dt: float,
        values: Mapping[str, Value],
        actuators: Mapping[str, Actuator],
    ) -> None:
        self.time = time
        """When the scan began."""
        self.dt = dt
        """Seconds since the plugin's previous step; the period at the first."""
        self._values = values
        self._actuators = actuators
        self._doubt = ""

    def __getitem__(self, tag: str | float) -> float:
        """The tag's value. A bad one ends the step and makes the outputs bad.

        A number is returned as it is, which serves settings of the type `float | Tag`.
        """
        if not isinstance(tag, str):
            return tag
        value = self.get(tag)
        if math.isnan(value):
            raise NotReady(self._describe(tag))
        return value

    def get(self, tag: str) -> float:
        """The tag's value, or NaN if it is bad; the outputs are then uncertain at best."""
        value, quality, _ = self.reading(tag)
        if quality is not Quality.GOOD and not self._doubt:
            self._doubt = self._describe(tag)
        return math.nan if quality is Quality.BAD else value

    def reading(self, tag: str) -> Value:
        """The tag's value and quality, with no effect on the quality of the outputs."""
        try:
            return self._values[tag]
        except KeyError:
            raise LookupError(f"{tag!r} is not named by a setting of the type Tag") from None

    def actuator(self, mv: str) -> Actuator:
        """Readback, limits and mode of a tag named by a setting of the type `Mv`."""
        return self._actuators[mv]

    def _describe(self, tag: str) -> str:
        _, quality, reason = self._values[tag]
        return f"{tag} is {quality}: {reason}" if reason else f"{tag} is {quality}"
