"""What the four units of the stand-in DCS have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ..laboratory import Sample
from ..numerics import Array
from .instruments import Instrument
from .loops import Loop, Watchdog
from .points import Point, PointTable, node_id, within


@dataclass(frozen=True)
class Past:
    """A unit's recorded operation, up to and including the DCS's start."""

    times: Array
    columns: dict[str, Array]
    """By node id. A row's setpoints are those that led up to it, as a scan reads them back."""
    labs: list[Sample] = field(default_factory=list)


class Unit(ABC):
    """A plant model wired to points. It is sampled once a `period`, counted from the start."""

    name: ClassVar[str]
    period: ClassVar[float]

    def __init__(self, table: PointTable, seed: int, watchdog: Watchdog) -> None:
        self.table, self.seed, self.watchdog = table, seed, watchdog
        self.start = table.time
        self._samples = 0
        self._random = np.random.default_rng([seed, 8, *self.name.encode()])
        # Its own stream, so that a noise fault does not change what the operators do.
        self._fault_random = np.random.default_rng([seed, 9, *self.name.encode()])
        self._recorded: list[Point] = []
        self._wire()

    @abstractmethod
    def _wire(self) -> None:
        """Make the plant and its points, and publish the first sample."""

    @abstractmethod
    def _sample(self) -> None:
        """Step the plant by one period and publish it."""

    @abstractmethod
    def make_past(self) -> Past:
        """Run the plant through a past that ends at the start. It goes on from there."""

    def advance_to(self, time: float) -> None:
        """Take the samples that are due, each stamped with its own time."""
        # A millisecond of slack, as a caller's sum of periods may fall just short.
        while (due := self.start + (self._samples + 1) * self.period) <= time + 1e-3:
            self._samples += 1
            self.table.time = due
            self.watchdog.check()
            self._sample()
        self.table.time = time
        self.watchdog.check()

    def _record(self, count: int, before_sample: Callable[[int], None]) -> Past:
        """A past of `count` samples, taken the same way as the live ones."""
        times = self.start - self.period * np.arange(count - 1.0, -1, -1)
        rows = np.empty((count, len(self._recorded)))
        for row, time in enumerate(times.tolist()):
            self.table.time = time
            before_sample(row)
            self._sample()
            rows[row] = [point.value for point in self._recorded]
        nodes = [node_id(point.name) for point in self._recorded]
        return Past(times, dict(zip(nodes, rows.T, strict=True)))

    def _instrument(self, tag: str, description: str, fault_size: float) -> Instrument:
        made = Instrument(self.table, self.name, tag, description, fault_size, self._fault_random)
        self._recorded += [made.pv, made.truth]
        return made

    def _loop(
        self, tag: str, setpoint: float, limits: tuple[float, float], *, remote: bool = True
    ) -> Loop:
        loop = Loop(self.table, self.name, tag, setpoint, limits, remote)
        self.watchdog.loops.append(loop)
        self._recorded.append(loop.sp)
        return loop

    def _truth(self, name: str, description: str) -> Point:
        point = self.table.add(f"TRUTH.{name}", ("Truth", self.name), description)
        self._recorded.append(point)
        return point

    def _upset(
        self, name: str, description: str, value: float, limits: tuple[float, float]
    ) -> Point:
        name = f"UPSET.{name}"
        check = within(name, limits)
        return self.table.add_setting(name, ("Upsets", self.name), description, value, check=check)

    def _switch(self, name: str, description: str) -> Point:
        """An upset that is on until a client turns it off."""
        folder = ("Upsets", self.name)
        return self.table.add_setting(f"UPSET.{name}", folder, description, True, "Boolean")

    def _button(self, name: str, description: str, action: Callable[[], None]) -> None:
        """An upset that happens each time a client writes true."""

        def press(pressed: bool) -> None:
            if pressed:
                action()

        self.table.add(f"UPSET.{name}", ("Upsets", self.name), description, False, "Boolean", press)
