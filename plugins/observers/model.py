"""All that a process model imports. The other modules in this folder are not a public interface.

    class Tank(Model):
        time_unit = "min"
        level = State(1.2, "m", min=0)
        inflow = Input(0.5, "m³/min")
        valve = Parameter(0.45)

        def rates(self):
            return {"level": (self.inflow - self.valve * self.level**0.5) / 2.0}

Inside `rates` and `measurements` each variable is a plain float. Elsewhere it has its typical
value, so `Tank().rates()` tries the equations out.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

__all__ = ["Input", "Learned", "Model", "Parameter", "State"]


class _Variable(float):
    """A typical value, with what an observer needs to know around it.

    `spread` is how far the variable may well be from that value: a tenth of it unless given, or
    1 if it is 0. Estimates stay between `min` and `max`.
    """

    unit: str
    spread: float
    min: float
    max: float

    def __new__(
        cls,
        typical: float,
        unit: str = "",
        *,
        spread: float | None = None,
        min: float = -math.inf,
        max: float = math.inf,
    ) -> Self:
        self = super().__new__(cls, typical)
        if not (math.isfinite(self) and min <= self <= max and min < max):
            raise ValueError(f"the typical value {typical} must lie between min and max")
        if spread is not None and not 0 < spread < math.inf:
            raise ValueError(f"spread must be above 0, not {spread}")
        self.unit, self.min, self.max = unit, float(min), float(max)
        self.spread = float(spread or abs(self) / 10 or 1)
        return self


class State(_Variable):
    """A variable with a differential equation. Its estimate starts from the typical value."""


class Input(_Variable):
    """A variable that agent.toml must name, under `inputs` or `estimate`."""


class Parameter(_Variable):
    """A constant, unless agent.toml names it under `inputs` or `estimate`."""


class Learned(Parameter):
    """A parameter that is an unknown smooth function of the states and inputs named in `of`.

    The function is fitted to the plant's history, and is expected to stay within a few `spread`
    of the typical value.
    """

    of: tuple[str, ...]

    def __new__(cls, typical: float, unit: str = "", *, of: Sequence[str], **limits: Any) -> Self:
        self = super().__new__(cls, typical, unit, **limits)
        self.of = (of,) if isinstance(of, str) else tuple(of)
        if not 1 <= len(set(self.of)) == len(self.of) <= 4:
            raise ValueError("`of` must name one to four different variables")
        return self


class Model(ABC):
    """Differential equations over the variables that the class declares."""

    time_unit: ClassVar[str]
    """What the rates are per: "s", "min", "h" or "d"."""

    @abstractmethod
    def rates(self) -> Mapping[str, float]:
        """The time derivative of each state. It must depend on the variables alone."""

    def measurements(self) -> Mapping[str, float]:
        """Measurable quantities other than the variables themselves, by name."""
        return {}
