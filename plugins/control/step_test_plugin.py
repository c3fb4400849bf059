"""The `step_test` plugin."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from sidecut.agent.sdk import (
    Actuator,
    Controller,
    Duration,
    Mv,
    NotReady,
    Outputs,
    Scan,
    Settings,
    State,
    Tag,
)

VERSION = 1
_BITS = 9  # of the shift register x⁹ + x⁵ + 1, whose sequence repeats after 511 values
_LEVELS = 5
_PATIENCE = 5
"""After more scans than these without sight of the plant, it is no longer as the test left it."""


class StepTestSettings(Settings):
    mvs: Annotated[dict[Mv, tuple[float, float]], Field(min_length=1, max_length=12)]
    """Each tag to move, with the lowest and highest value of the test."""
    bands: Annotated[dict[Tag, tuple[float, float]], Field(min_length=1)]
    """Each tag to watch, with its lowest and highest value. Leaving a band stops the test."""
    hold: Annotated[Duration, Field(gt=0)]
    """The shortest time between steps: about a third of the plant's time constant."""
    duration: Annotated[Duration, Field(gt=0)]
    """How long the test moves the plant. Time in shadow or local does not count."""
    signal: Literal["multilevel", "prbs"] = "multilevel"
    """"multilevel" also shows how gains change; "prbs" uses only the two ends."""
    run: Annotated[int, Field(ge=1)] = 1
    """Raise it to run the test again, with another sequence."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key, ranges in (("mvs", self.mvs.items()), ("bands", self.bands.items())):
            for tag, (low, high) in ranges:
                if low >= high:
                    raise ValueError(f"{key}: {tag} needs [lowest, highest], not [{low}, {high}]")
        if self.hold > self.duration:
            raise ValueError("hold is longer than duration")
        if "progress" in self.mvs:
            raise ValueError('an mv cannot be called "progress": that output is taken')
        return self


def prbs(count: int) -> list[int]:
    """A maximum-length sequence of 0 and 1."""
    bits = [1] * _BITS
    while len(bits) < count:
        bits.append(bits[-_BITS] ^ bits[-5])
    return bits[:count]


class StepTest(Controller[StepTestSettings]):
    """A plant test within bounds, as data for `gpc` and `fuzzy_gpc`.

    At its end, or when a watched tag leaves its band or turns bad, it takes the inputs back to
    where it found them and moves nothing more, also after a restart. `progress` runs from 0 to 1.
    """

    # All but `run`: editing a band must not start a stopped test again.
    tuning = frozenset({"mvs", "bands", "hold", "duration", "signal"})

    def setup(self) -> None:
        self._scans = max(1, round(self.settings.duration / self.period))
        self._hold = max(1, round(self.settings.hold / self.period))
        self._bits = prbs(2**_BITS - 1)
        self._done = 0
        self._home: dict[str, float] = {}
        self._proposed = False
        self._ended = ""
        self._returning: list[str] = []
        self._readbacks: dict[str, float] = {}
        self._seen = -math.inf
        """The last scan in which all values were there."""
        self._time = 0.0
        self._restored = False

    def outputs(self) -> dict[str, str]:
        return {**{mv: self.units.get(mv, "") for mv in self.settings.mvs}, "progress": ""}

    def step(self, scan: Scan) -> Outputs:
        actuators = {str(mv): scan.actuator(mv) for mv in self.settings.mvs}
        proposed, self._proposed = self._proposed, False
        # One input that follows is enough: the plant has then been moved.
        followed = proposed and any(actuator.in_control for actuator in actuators.values())
        last, self._time = self._time, scan.time
        if (
            self._restored
            and self._done
            and not self._ended
            and scan.time - last > _PATIENCE * self.period
        ):
            # It may have been stopped after its state was last stored.
            self._ended = "the agent was down in the middle of it; raise `run` to test again"
            self.event(f"the test has ended: {self._ended}", "warning")
        self._restored = False
        was_returning = bool(self._returning)
        if not self._ended:
            self._done += followed
            self._watch(scan)
        self._let_go(scan.time, actuators, proposed and was_returning)
        for tag in self.settings.bands:
            scan[tag]
        for mv, actuator in actuators.items():
            if np.isnan(actuator.readback):
                raise NotReady(f"there is no good readback of {mv}")
        self._seen = scan.time
        moves: dict[str, float] = {}
        if not self._ended:
            for index, (mv, actuator) in enumerate(actuators.items()):
                if not self._done or mv not in self._home:
                    self._home[mv] = actuator.readback
                low, high = self.settings.mvs[Mv(mv)]
                moves[mv] = actuator.clamp(low + (high - low) * self._level(index))
        for mv in list(self._returning):
            actuator = actuators[mv]
            moves[mv] = actuator.clamp(self._home.get(mv, actuator.readback))
            if math.isclose(moves[mv], actuator.readback, rel_tol=1e-6):
                self._returning.remove(mv)
                del moves[mv]
        self._proposed = bool(moves)
        return {**moves, "progress": min(self._done / self._scans, 1.0)}

    def state(self) -> State:
        return {
            "version": VERSION,
            "done": self._done,
            "home": self._home,
            "ended": self._ended,
            "time": self._time,
        }

    def restore(self, state: State) -> None:
        if state.get("version") != VERSION:
            self._ended = "its stored state is of another version; raise `run` to test again"
        else:
            self._done, self._home, self._ended = state["done"], state["home"], state["ended"]
            self._time, self._restored = state["time"], True
        if self._ended:
            self.event(f"the test stays ended: {self._ended}")

    def _watch(self, scan: Scan) -> None:
        trouble = ""
        for tag, (low, high) in self.settings.bands.items():
            value = scan.get(tag)
            if np.isnan(value):
                trouble = f"{tag} is bad"
            elif not low <= value <= high:
                trouble = f"{tag} is {value:g}, outside its band of {low:g} to {high:g}"
        if trouble and not self._done:
            raise NotReady(f"the test waits to start: {trouble}")
        if trouble:
            self._ended = f"it was stopped because {trouble}; raise `run` to test again"
        elif self._done >= self._scans:
            self._ended = "it is complete"
        if self._ended:
            self._returning = list(self.settings.mvs)
            self.event(f"the test has ended: {self._ended}", "warning" if trouble else "info")

    def _let_go(self, time: float, actuators: dict[str, Actuator], proposed: bool) -> None:
        """Once someone else may have taken an mv over, its old value is not ours to go back to."""
        stale = time - self._seen > (_PATIENCE + self._hold) * self.period
        lost = []
        for mv, actuator in actuators.items():
            taken = False
            if not math.isnan(actuator.readback):
                before = self._readbacks.get(mv, actuator.readback)
                moved = not math.isclose(actuator.readback, before, rel_tol=1e-6)
                taken = not actuator.available or (not actuator.in_control and (proposed or moved))
                self._readbacks[mv] = actuator.readback
            if mv in self._returning and (stale or taken):
                self._returning.remove(mv)
                lost.append(mv)
        if lost:
            self.event(f"{', '.join(lost)} will not be taken back to before the test", "warning")

    def _level(self, index: int) -> float:
        """From 0 to 1. Inputs follow one sequence far apart, so they are not correlated."""
        length = len(self._bits)
        place = self._done // self._hold + index * length // len(self.settings.mvs)
        place += 97 * self.settings.run
        if self.settings.signal == "prbs":
            return self._bits[place % length]
        # A new level wherever the binary sequence switches, so holds are of many lengths.
        while self._bits[place % length] == self._bits[(place - 1) % length]:
            place -= 1
        return int(np.random.default_rng([place, index]).integers(_LEVELS)) / (_LEVELS - 1)
