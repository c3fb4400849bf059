"""An observer on plant data: missing values, spikes, gaps, lab results and a model that fails."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .methods.observer import Observer
from .systems.system import ModelFailure, Vector

LARGEST = 1e30
"""Some systems mark a failed reading by a huge number. From here on it counts as missing."""
LONGEST_SPIKE = 2
"""Scans. A jump that lasts longer is real."""
MISFIT_LIMIT, MISFIT_SCANS = 5, 10
"""Errors of this many standard deviations, in this many scans running, are no accident."""
_SMOOTHING = 0.1  # a sensor's usual squared error is a running mean over about ten scans


class LabSample(NamedTuple):
    """A lab result for one of the system's channels."""

    time: float
    channel: int
    value: float


@dataclass(frozen=True, slots=True)
class DataRules:
    """See the settings of the same names. Times are in seconds."""

    inputs: Sequence[str]
    sensors: Sequence[str]
    period: float
    max_gap: float
    settling: float
    spike_limit: float
    present_inputs: bool
    judged: Collection[int]
    """The sensors whose noise is known and not guessed, so that their errors can be judged."""


class RobustObserver:
    """After each `step`, `failure` says why there is no estimate and `doubt` why it is unsure."""

    def __init__(self, observer: Observer, rules: DataRules) -> None:
        self.observer, self.rules = observer, rules
        self.failure = self.doubt = ""
        self.deviations: Vector = []
        self.errors: Vector = []
        """Readings less their predictions, for the sensors in `used`."""
        self.used: tuple[int, ...] = ()
        self.lab_errors: list[tuple[float, int]] = []
        """The same for the last step's samples, each with its channel."""
        # Time moves in whole ticks, so that a jittering scan repeats the same time step.
        self._tick = observer.system.sample_time or rules.period / 100
        self._noise = (observer.noise_sd**2).tolist()
        self._spike_limit = rules.spike_limit**2
        self._inputs = [math.nan] * len(rules.inputs)
        self._input_times = [-math.inf] * len(rules.inputs)
        self._clock = self._measured_at = -math.inf
        self._begin(math.inf, "the start")

    def _begin(self, time: float, cause: str) -> None:
        self._settled_at, self._cause = time + self.rules.settling, cause
        self._mean_squares = [0.0] * len(self.rules.sensors)
        self._spikes = [0] * len(self.rules.sensors)
        self._misfits = [0] * len(self.rules.sensors)

    def step(self, time: float, u: Vector, y: Vector, samples: Sequence[LabSample] = ()) -> None:
        """Go on to `time`. NaN is a missing value; `samples` were taken since the last step."""
        self.doubt, self.used, self.lab_errors = "", (), []
        if time < self._clock - self._tick:
            # The clock was set back: go on as if one scan had passed.
            shift = time - self.rules.period - self._clock
            self._clock += shift
            self._measured_at += shift
            self._settled_at += shift
            self._input_times = [then + shift for then in self._input_times]
        before = self._inputs
        if math.hypot(*u, *y) < LARGEST:
            self.failure, self._inputs, self._input_times = "", u, [time] * len(u)
        else:
            self.failure = self._hold_inputs(time, u) or self._check_sensors(time, y)
            if self.failure:
                return
        try:
            self._predict(time, before, samples)
            self._correct(time, y)
            self.deviations = self.observer.deviations()
            if not math.hypot(*self.observer.x, *self.deviations) < LARGEST * LARGEST:
                raise ModelFailure("the estimate ran away")
        except (ModelFailure, np.linalg.LinAlgError) as error:
            self.failure = f"{error}; starting again from the initial estimate"
            self.observer.reset()
            self._clock = -math.inf
            self._begin(math.inf, "a failure of the model")
        if time < self._settled_at:
            self.doubt = f"the estimate is settling after {self._cause}"

    def _hold_inputs(self, time: float, u: Vector) -> str:
        self._inputs, failure = list(self._inputs), ""
        for index, value in enumerate(u):
            if abs(value) < LARGEST:
                self._inputs[index], self._input_times[index] = value, time
            elif time - self._input_times[index] > self.rules.max_gap:
                failure = f"the input {self.rules.inputs[index]} has had no value within max_gap"
            else:
                self.doubt = f"the input {self.rules.inputs[index]} is held at its last value"
        return failure

    def _check_sensors(self, time: float, y: Vector) -> str:
        if time - self._measured_at > self.rules.max_gap and not any(abs(v) < LARGEST for v in y):
            return f"there has been no reading of {' or '.join(self.rules.sensors)} within max_gap"
        return ""

    def _predict(self, time: float, before: Vector, samples: Sequence[LabSample]) -> None:
        rules, observer = self.rules, self.observer
        u = self._inputs if rules.present_inputs else before
        if self._clock == -math.inf:
            self._clock = time
            self._begin(time, self._cause)
        elif time - self._measured_at > rules.max_gap or time - self._clock > rules.max_gap:
            # Nobody knows what the inputs did. Holding them for a week would run any integrator
            # away, so the model is followed only as far as it is trusted.
            self._clock = max(self._clock, time - rules.max_gap)
            u = self._inputs
            self._advance(time, u)
            observer.widen_uncertainty()
            self._begin(time, "a gap in the data")
        for sample in samples:
            if sample.time >= self._clock - rules.period:
                self._advance(sample.time, u)
                expected, jacobian = observer.system.observe(observer.x, u)
                error = sample.value - expected[sample.channel]
                observer.correct_by_lab(error, jacobian, sample.channel)
                self.lab_errors.append((error, sample.channel))
        self._advance(time, u)

    def _advance(self, time: float, u: Vector) -> None:
        dt = round((time - self._clock) / self._tick) * self._tick
        if dt > 0:
            self.observer.predict(u, dt)
            self._clock += dt

    def _correct(self, time: float, y: Vector) -> None:
        observer, squares, spikes = self.observer, self._mean_squares, self._spikes
        expected, jacobian = observer.system.observe(observer.x, self._inputs)
        errors, used = [], []
        for index, value in enumerate(y):
            if not abs(value) < LARGEST:
                self.doubt = f"{self.rules.sensors[index]} has no usable value"
                continue
            self._measured_at = time
            error = value - expected[index]
            square, usual = error * error, squares[index]
            if (
                square > self._spike_limit * (usual + self._noise[index])
                and time >= self._settled_at
            ):
                name = self.rules.sensors[index]
                if spikes[index] < LONGEST_SPIKE:
                    spikes[index] += 1
                    self.doubt = f"{name} is {error:+.4g} from its prediction and was left out"
                    continue
                self._settled_at, self._cause = time + self.rules.settling, f"a jump of {name}"
            spikes[index], squares[index] = 0, usual + _SMOOTHING * (square - usual)
            errors.append(error)
            used.append(index)
        self.errors, self.used = errors, tuple(used)
        if used:
            observer.correct(errors, jacobian, self.used)
            if self.rules.judged:
                self._judge_fit()

    def _judge_fit(self) -> None:
        for place, index in enumerate(self.used):
            error = self.errors[place]
            if (
                error * error > MISFIT_LIMIT**2 * self._noise[index]
                and index in self.rules.judged
                and abs(error) > MISFIT_LIMIT * self.observer.error_deviation(place)
            ):
                self._misfits[index] += 1
                if self._misfits[index] >= MISFIT_SCANS:
                    self.doubt = (
                        f"the model does not explain {self.rules.sensors[index]}: check the "
                        "sensor, the model and process_noise"
                    )
            else:
                self._misfits[index] = 0

    def state(self) -> dict[str, Any]:
        """A copy of all that later steps depend on."""
        return {
            "observer": self.observer.state(),
            "times": [self._clock, self._measured_at, self._settled_at, *self._input_times],
            "cause": self._cause,
            "inputs": list(self._inputs),
            "mean_squares": list(self._mean_squares),
            "spikes": list(self._spikes),
            "misfits": list(self._misfits),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from what `state` returned."""
        self.observer.restore(state["observer"])
        self._clock, self._measured_at, self._settled_at, *self._input_times = state["times"]
        self._cause, self._inputs = state["cause"], list(state["inputs"])
        self._mean_squares, self._spikes = list(state["mean_squares"]), list(state["spikes"])
        self._misfits = list(state["misfits"])
