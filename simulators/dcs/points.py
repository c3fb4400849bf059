"""The DCS's table of points. It knows nothing of sockets; the server mirrors it."""

from collections.abc import Callable
from ctypes import c_float
from dataclasses import dataclass
from typing import Any, Literal

NAMESPACE = "urn:sidecut:simulator"

Kind = Literal["Float", "Int16", "Int32", "Boolean", "String", "DateTime"]
Value = float | int | bool | str


def node_id(name: str) -> str:
    """A point's node id as agent.toml spells it."""
    return f"nsu={NAMESPACE};s={name}"


class Refused(ValueError):
    """A write that the DCS does not take. `status` is the name of an OPC UA status code."""

    def __init__(self, status: str, reason: str) -> None:
        super().__init__(reason)
        self.status = status


@dataclass(eq=False)
class Point:
    """One variable. A DateTime's value and every source time are epoch seconds."""

    name: str
    folder: tuple[str, ...]
    description: str
    kind: Kind
    on_write: Callable[[Any], None] | None
    """Takes a client's value or raises `Refused`. A point without it is read-only."""
    time: float
    value: Any = None
    status: str = "BadWaitingForInitialData"


class PointTable:
    """All points by name, the simulated time, and what has changed since it was last served."""

    def __init__(self, time: float) -> None:
        self.time = time
        self.points: dict[str, Point] = {}
        self._changed: dict[str, Point] = {}

    def add(
        self,
        name: str,
        folder: tuple[str, ...],
        description: str,
        value: Value | None = None,
        kind: Kind = "Float",
        on_write: Callable[[Any], None] | None = None,
    ) -> Point:
        point = self.points[name] = Point(name, folder, description, kind, on_write, self.time)
        if value is not None:
            self.update(point, value)
        return point

    def add_setting(
        self,
        name: str,
        folder: tuple[str, ...],
        description: str,
        value: Value,
        kind: Kind = "Float",
        check: Callable[[Any], None] = lambda _: None,
    ) -> Point:
        """A point that keeps what a client writes, unless `check` refuses it."""

        def keep(written: Value) -> None:
            check(written)
            self.update(point, written)

        point = self.add(name, folder, description, value, kind, keep)
        return point

    def update(self, point: Point, value: Value | None, status: str = "Good") -> None:
        """Give a point a value, with the present time as its source time."""
        if point.kind == "Float" and value is not None:
            value = c_float(float(value)).value
        point.value, point.status, point.time = value, status, self.time
        self._changed.pop(point.name, None)
        self._changed[point.name] = point

    def take_changed(self) -> list[Point]:
        """The points updated since the last call, in the order of their last updates."""
        changed, self._changed = self._changed, {}
        return list(changed.values())

    def find(self, name: str) -> Point:
        """A point by its name or its whole node id."""
        try:
            return self.points[name.removeprefix(node_id(""))]
        except KeyError:
            raise Refused("BadNodeIdUnknown", f"the simulator has no point {name!r}") from None

    def write(self, name: str, value: Value) -> None:
        """Do what a client's write does."""
        point = self.find(name)
        if point.on_write is None:
            raise Refused("BadNotWritable", f"{point.name} is read-only")
        if not _fits(value, point.kind):
            raise Refused("BadTypeMismatch", f"{point.name} takes a {point.kind}, not {value!r}")
        point.on_write(value)


def _fits(value: object, kind: Kind) -> bool:
    match kind:
        case "Boolean":
            return isinstance(value, bool)
        case "String":
            return isinstance(value, str)
        case "Int16" | "Int32":
            bound = 1 << (15 if kind == "Int16" else 31)
            return isinstance(value, int) and -bound <= value < bound
    return isinstance(value, int | float)


def within(name: str, limits: tuple[float, float]) -> Callable[[float], None]:
    """A check that refuses values outside `limits`, and NaN."""
    low, high = limits

    def check(value: float) -> None:
        if not low <= value <= high:
            raise Refused("BadOutOfRange", f"{name} must be from {low:g} to {high:g}, not {value}")

    return check
