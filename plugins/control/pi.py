"""The `pi` plugin."""

import math
from typing import Annotated

from pydantic import Field, field_validator

from sidecut.agent.sdk import (
    Controller,
    Duration,
    Mv,
    NotReady,
    Outputs,
    Quality,
    Scan,
    Settings,
    Tag,
)


class PiSettings(Settings):
    cv: Tag
    """The controlled variable."""
    setpoint: float | Tag
    """Where to hold it."""
    mv: Mv
    """The tag to move."""
    gain: float
    """Units of `mv` for each unit of (setpoint − cv). Negative if raising `mv` lowers `cv`."""
    reset_time: Annotated[Duration, Field(gt=0)]
    """The integral time."""

    @field_validator("gain")
    @classmethod
    def _not_zero(cls, gain: float) -> float:
        if gain == 0:
            raise ValueError("a gain of 0 never moves anything")
        return gain


class Pi(Controller[PiSettings]):
    """A PI controller with a bumpless start and no windup.

    Each move is gain · (Δe + e · dt / reset_time), where e = setpoint − cv. It starts from the
    readback whenever the last move was not applied, and does not integrate against a limit. The
    outputs are the proposal, under the name of `mv`, and `<cv>_setpoint`.
    """

    def setup(self) -> None:
        self._error = math.nan
        self._target = self._bias = math.nan
        self._doubtful = False

    def outputs(self) -> dict[str, str]:
        settings = self.settings
        return {
            settings.mv: self.units.get(settings.mv, ""),
            f"{settings.cv}_setpoint": self.units.get(settings.cv, ""),
        }

    def step(self, scan: Scan) -> Outputs:
        settings = self.settings
        last_error, self._error = self._error, math.nan
        actuator = scan.actuator(settings.mv)
        setpoint = scan[settings.setpoint]
        error = setpoint - scan[settings.cv]
        if math.isnan(actuator.readback):
            raise NotReady(f"there is no good readback of {settings.mv}")
        if not actuator.in_control:
            self._target = actuator.readback
            self._bias = self._target - settings.gain * last_error
        # After a gap or a doubtful value, the change in the error is not one scan's worth.
        stalled = scan.dt > 2.5 * self.period
        push = settings.gain * error
        if stalled or math.isnan(last_error) or (self._doubtful and not actuator.in_control):
            self._bias = self._target - push
        integral = push * (self.period if stalled else scan.dt) / settings.reset_time
        # The bias keeps what the readback would lose: moves too small for the tag's type, and the
        # way back from a limit. Only the present error can hold the target beyond a limit.
        bias = min(max(self._bias, actuator.min - max(push, 0)), actuator.max - min(push, 0))
        target = bias + push
        if (target - actuator.clamp(target)) * integral <= 0:
            down, up = min(actuator.min - target, 0), max(actuator.max - target, 0)
            bias += min(max(integral, down), up)
        target = bias + push
        self._target, self._bias, self._error = target, bias, error
        used = [tag for tag in (settings.cv, settings.setpoint) if isinstance(tag, str)]
        self._doubtful = any(scan.reading(tag).quality is not Quality.GOOD for tag in used)
        # The proposal comes last, so that it wins if the two names are the same.
        proposal = min(max(target, actuator.min), actuator.max)
        return {f"{settings.cv}_setpoint": setpoint, settings.mv: proposal}
