"""Training the learned parameters of a hybrid model, which nothing measures directly.

The weights of their curves become constant states of an extended Kalman filter that runs through
the history. The result is judged by how well it predicts the last quarter, which it has not seen.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from ..common.errors import TooLittleData
from .methods.filters import ExtendedKalmanFilter
from .robust_observer import DataRules, LabSample, RobustObserver
from .systems.curve import Curve
from .systems.nonlinear_system import NonlinearSystem

FEWEST_ROWS = 200


@dataclass(frozen=True)
class CurveFitter:
    """`create(curves)` gives a new system whose last states are the weights of those curves."""

    create: Callable[[Mapping[str, Curve]], NonlinearSystem]
    noise: Array
    process_noise: Array
    rules: DataRules
    times: Array
    inputs: Array
    readings: Array
    samples: Sequence[LabSample]

    @property
    def split(self) -> int:
        """The first row that is held out."""
        return len(self.times) * 3 // 4

    def fit(self) -> dict[str, Curve]:
        """A curve for each learned parameter, from the rows before the split."""
        # The first fit has only the untrained model's estimates to take the ranges from.
        curves: dict[str, Curve] = {}
        for _ in range(2):
            curves = self._fit_weights(self._blank_curves(curves))
        return curves

    def score(self, curves: Mapping[str, Curve]) -> float:
        """The RMS error of predictions on the held-out rows, in standard deviations of noise."""
        system = self.create({})
        system.use(curves)
        robust, squares = self._robust(system, self.process_noise), []
        noise = robust.observer.noise_sd.tolist()
        for row in self._run(robust, len(self.times)):
            if row >= self.split:
                pairs = zip(robust.errors, robust.used, strict=False)
                squares += [(error / noise[index]) ** 2 for error, index in pairs]
                squares += [(error / noise[index]) ** 2 for error, index in robust.lab_errors]
        return math.sqrt(sum(squares) / len(squares)) if squares else math.inf

    def _blank_curves(self, curves: Mapping[str, Curve]) -> dict[str, Curve]:
        """Curves over the ranges that their arguments cover when `curves` are in use."""
        system = self.create({})
        system.use(curves)
        robust = self._robust(system, self.process_noise)
        names = list({name: None for learned in system.learned.values() for name in learned.of})
        rows = [
            [system.value_of(name, robust.observer.x, self.inputs[row].tolist()) for name in names]
            for row in self._run(robust, self.split)
            if not robust.doubt
        ]
        if len(rows) < FEWEST_ROWS // 2:
            raise TooLittleData(f"only {len(rows)} rows of the history are complete and usable")
        low, high = (
            dict(zip(names, edge.tolist(), strict=True))
            for edge in np.percentile(rows, [0.5, 99.5], axis=0)
        )
        return {
            name: Curve([low[key] for key in learned.of], [high[key] for key in learned.of])
            for name, learned in system.learned.items()
        }

    def _fit_weights(self, curves: Mapping[str, Curve]) -> dict[str, Curve]:
        system, states = self.create(curves), len(self.process_noise)
        process_noise = np.pad(self.process_noise, ((0, 0), (0, len(system.names) - states)))
        spread = system.spread.copy()
        # An estimated offset of a learned parameter would take up what the curve should learn.
        for index, name in enumerate(system.names):
            if name in curves:
                process_noise[:, index] = 0
                spread[index] *= 1e-6
        system.spread = spread
        robust = self._robust(system, process_noise)
        weights = system.initial[states:]
        for _ in self._run(robust, self.split):
            weights = robust.observer.x[states:]
        rest = iter(weights)
        return {
            name: Curve(curve.low, curve.high, [next(rest) for _ in curve.weights])
            for name, curve in curves.items()
        }

    def _robust(self, system: NonlinearSystem, process_noise: Array) -> RobustObserver:
        observer = ExtendedKalmanFilter(system, self.noise, process_noise, self.rules.period)
        # What the weights have learned still holds after a gap.
        observer.constant_states = len(system.names) - len(self.process_noise)
        return RobustObserver(observer, self.rules)

    def _run(self, robust: RobustObserver, end: int) -> Iterator[int]:
        """Step through the rows before `end`, and yield those that gave an estimate."""
        sample_times = [sample.time for sample in self.samples]
        taken = bisect_right(sample_times, self.times[0])
        for row, time in enumerate(self.times[:end].tolist()):
            first, taken = taken, bisect_right(sample_times, time)
            u, y = self.inputs[row].tolist(), self.readings[row].tolist()
            robust.step(time, u, y, self.samples[first:taken])
            if not robust.failure:
                yield row
