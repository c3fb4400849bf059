"""A plant's identified model, as it is stored."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sidecut.agent.sdk import State

from ...common.arrays import Array
from ...common.versions import check_version
from ..mpc.gpc import GpcTuning
from ..mpc.tuning import RESPONSE_SCANS, SUPPRESSION, choose_tuning
from .narx import Equation, NarxPredictor

VERSION = 1


@dataclass(frozen=True)
class Identified:
    """An equation, and what adaptation needs to go on from it."""

    equation: Equation
    prefilter: Array
    """The denominator of the filter for errors; its numerator is 1 − q⁻¹."""
    covariance: Array
    """Of the parameters, over the variance of the filtered error."""
    error: float
    """The cross-validated mean square of the filtered error."""


@dataclass(frozen=True)
class PlantModel:
    """One equation for each cv. Inputs are the mvs, then the measured disturbances."""

    outputs: list[Identified]
    points: list[Array]
    """For each cv, regressors from the plant test in rising order of the cv."""
    mvs: int

    @property
    def equations(self) -> list[Equation]:
        return [output.equation for output in self.outputs]

    @property
    def first_lag(self) -> int:
        """Of any mv. Above 0, rows cannot tell dead time from holding the input to come."""
        terms = np.vstack([equation.terms for equation in self.equations])
        moved = (terms[:, 0] >= 1) & (terms[:, 0] <= self.mvs)
        return int(terms[moved, 1].min())

    @property
    def delay(self) -> int:
        """The first guess at what to add to the mvs' lags in control.

        A lag of just 1 is most likely such a row. Beyond that, too long a dead time in the model
        does less harm than too short a one.
        """
        return -1 if self.first_lag == 1 else 0

    @cached_property
    def responses(self) -> Array:
        """To unit steps, in plant units: (operating points, scans, cvs, inputs)."""
        pairs = zip(self.equations, self.points, strict=True)
        delayed = [(equation.delayed(self.delay, self.mvs), x) for equation, x in pairs]
        return np.stack([e.step_responses(x, RESPONSE_SCANS) for e, x in delayed], axis=2)

    @property
    def settles(self) -> bool:
        """False if a cv integrates or is unstable: its response grows as fast as time, at least."""
        sizes = abs(np.median(self.responses[..., : self.mvs], axis=0))
        inputs = self.equations[0].scale[1 : self.mvs + 1]
        half, whole = (
            (sizes[:end].max(axis=0) * inputs).max(axis=1) for end in (len(sizes) // 2, None)
        )
        return bool((whole < 1.7 * half).all())

    @cached_property
    def checksum(self) -> int:
        return zlib.crc32(b"".join(e.rules.consequents.tobytes() for e in self.equations))

    def tuning(self, horizon: int | None = None, control_horizon: int | None = None) -> GpcTuning:
        scales = np.array([equation.scale[0] for equation in self.equations])
        inputs = self.equations[0].scale[1:]
        return choose_tuning(
            self.responses, scales, inputs, self.mvs, SUPPRESSION, horizon, control_horizon
        )

    def predictor(
        self,
        equations: Sequence[Equation],
        settling: int,
        speed: float = 1.0,
        *,
        one_step: bool = False,
    ) -> NarxPredictor:
        """For these equations, or adapted ones, with an observer `speed` times the usual."""
        tunings = [
            output.equation.observer_tuning(x, settling, speed, output.error)
            for output, x in zip(self.outputs, self.points, strict=True)
        ]
        return NarxPredictor(equations, tunings, one_step=one_step)

    def stored(self) -> State:
        outputs = [
            {
                "equation": o.equation.stored(),
                "prefilter": o.prefilter,
                "covariance": o.covariance,
                "error": o.error,
            }
            for o in self.outputs
        ]
        return {"version": VERSION, "outputs": outputs, "points": self.points, "mvs": self.mvs}

    @classmethod
    def from_stored(cls, stored: State) -> "PlantModel":
        check_version(stored, VERSION, "model")
        outputs = [
            Identified(
                Equation.from_stored(o["equation"]), o["prefilter"], o["covariance"], o["error"]
            )
            for o in stored["outputs"]
        ]
        return cls(outputs, stored["points"], stored["mvs"])
