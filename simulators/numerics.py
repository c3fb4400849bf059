"""The numerical pieces that the plants share."""

import math
from collections.abc import Callable
from itertools import accumulate
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
State = TypeVar("State", float, Array)


def integrate(
    rates: Callable[[State], State], state: State, span: float, longest_step: float
) -> State:
    """Solve state' = rates(state) over `span` by fourth-order Runge-Kutta in equal steps."""
    if not 0 <= span < math.inf:
        raise ValueError(f"cannot step by {span}: the time must be finite and not negative")
    count = max(1, math.ceil(span / longest_step - 1e-9))
    step = span / count
    for _ in range(count):
        first = rates(state)
        second = rates(state + step / 2 * first)
        third = rates(state + step / 2 * second)
        fourth = rates(state + step * third)
        state = state + step / 6 * (first + fourth + 2 * (second + third))
    return state


def lagged(inputs: Array, start: float, time_constant: float) -> Array:
    """A first-order lag's output after each of `inputs`; the time constant is in samples."""
    keep = math.exp(-1 / time_constant)
    pushes = ((1 - keep) * inputs).tolist()
    outputs = accumulate(pushes, lambda last, push: keep * last + push, initial=start)
    return np.fromiter(outputs, np.float64, len(pushes) + 1)[1:]


def held_levels(
    random: np.random.Generator, count: int, levels: tuple[float, float], holds: tuple[int, int]
) -> Array:
    """`count` samples that take uniform levels, each held for `holds` samples (ends included)."""
    steps = count // holds[0] + 1
    lengths = random.integers(holds[0], holds[1] + 1, steps)
    return np.repeat(random.uniform(*levels, steps), lengths)[:count]


def require_within(name: str, value: float, limits: tuple[float, float]) -> None:
    """Refuse an input outside the range that a model is valid for. NaN is outside."""
    if not limits[0] <= value <= limits[1]:
        raise ValueError(f"{name} is {value:g}; it must be from {limits[0]:g} to {limits[1]:g}")
