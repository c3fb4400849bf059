"""The number types that a node can have, and the values that each can hold."""

import math
import sys
from dataclasses import dataclass

import numpy as np

from .errors import Unwritable

# Beyond this a float64 skips whole numbers, so a 64-bit value could not be checked exactly.
_EXACT = 2**53
_FLOAT_MAX = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class NumberType:
    """A built-in type of OPC UA (Part 6, 5.1.2), with its id there and its `struct` letter."""

    id: int
    name: str
    letter: str
    low: float
    high: float

    def fit(self, value: float, low: float, high: float) -> float:
        """The number nearest to `value` that this type holds and that lies in [low, high]."""
        if not math.isfinite(value):
            raise Unwritable(f"{value} is not a number that can be written")
        bottom, top = max(low, self.low), min(high, self.high)
        if bottom <= top:
            fitted = self._round_within(min(max(value, bottom), top), bottom, top)
            if bottom <= fitted <= top:
                return fitted
        raise Unwritable(f"its type, {self.name}, holds no value from {low:.9g} to {high:.9g}")

    def holds(self, value: float) -> bool:
        """Whether `value` would arrive unchanged."""
        inside = self.low <= value <= self.high
        return inside and self._round_within(value, self.low, self.high) == value

    def native(self, value: float) -> float | int | bool:
        """A value that the type holds, as the Python type that encodes it."""
        if self.letter in "fd":
            return float(value)
        return bool(value) if self.letter == "?" else int(value)

    def _round_within(self, value: float, bottom: float, top: float) -> float:
        if self.letter == "d":
            return float(value)
        if self.letter != "f":
            return float(min(max(round(value), math.ceil(bottom)), math.floor(top)))
        single = np.float32(value)
        if float(single) > top:
            single = np.nextafter(single, np.float32(-np.inf))
        elif float(single) < bottom:
            single = np.nextafter(single, np.float32(np.inf))
        return float(single)


NUMBER_TYPES = {
    kind.id: kind
    for kind in (
        NumberType(1, "Boolean", "?", 0, 1),
        NumberType(2, "SByte", "b", -(2**7), 2**7 - 1),
        NumberType(3, "Byte", "B", 0, 2**8 - 1),
        NumberType(4, "Int16", "h", -(2**15), 2**15 - 1),
        NumberType(5, "UInt16", "H", 0, 2**16 - 1),
        NumberType(6, "Int32", "i", -(2**31), 2**31 - 1),
        NumberType(7, "UInt32", "I", 0, 2**32 - 1),
        NumberType(8, "Int64", "q", -_EXACT, _EXACT),
        NumberType(9, "UInt64", "Q", 0, _EXACT),
        NumberType(10, "Float", "f", -_FLOAT_MAX, _FLOAT_MAX),
        NumberType(11, "Double", "d", -sys.float_info.max, sys.float_info.max),
    )
}
