"""Running a trained model, one row at a time."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...common.arrays import Array, Indices, Mask
from ..data.series import LONGEST_GAP
from ..model import ReconciliationModel, build_network
from ..recurrent.network import Measurement, fill_in
from .drift import DriftFilter
from .faults import HOLD, SETTLING, FaultDetector, Sensor

_STATE_KEYS = ("_state", "_drift", "_inputs", "_blind", "_unseen")
# The stored key of each attribute of a `FaultDetector` that is state.
_DETECTOR_KEYS = {"rows_in_range": "rows_at_home", "mismatch": "astray"} | {
    key: key
    for key in ("last", "repeats", "biased", "fast", "slow", "sudden", "beyond", "evidence", "age")
}


@dataclass(frozen=True)
class Reconciled:
    """The result of one row, for each tag."""

    values: Array
    """In engineering units; NaN where nothing can be said."""
    sensors: Indices
    """`Sensor` codes."""
    spiked: Mask
    """Readings were held back, and the sensor has now come back: they were a spike."""
    mismatch: bool
    """The process has left the model, and the values lean on the measurements."""


class Reconciler:
    """Estimates from noisy rows: the network's prediction, corrected by the present measurement.

    NaN is a missing value. `faults` explains the bank of copies of the network.
    """

    def __init__(self, model: ReconciliationModel) -> None:
        self.model = model
        self.detector = FaultDetector(model.limits, model.stuck_after)
        self._network = build_network(model.architecture, model.scaling)
        self._filter = DriftFilter(model.limits.drift_size, model.limits.jumps)
        self._colour = np.linalg.inv(model.limits.whiten)
        tags = self._network.tags
        self._sees = 1 - np.eye(tags, tags + 1, 1)
        self._state: Array | None = None
        self._drift = self._filter.rest(tags + 1)
        self._inputs = np.zeros(len(model.scaling.input_centre))
        self._input_gap = 0
        """Rows in a row with an input missing."""
        self._rows_unused = np.zeros(tags, np.int64)

    def step(self, measured: Array, inputs: Array) -> Reconciled:
        """Take in one row of all the tags and inputs."""
        scaling = self.model.scaling
        known = np.isfinite(inputs)
        self._inputs = np.where(known, scaling.inputs(inputs), self._inputs)
        self._input_gap = 0 if known.all() else self._input_gap + 1
        values = np.where(np.isfinite(measured), measured, np.nan)
        scaled = scaling.measured(values)
        present, stuck = np.isfinite(scaled), self.detector.stuck(values[scaling.modelled])
        was_beyond = self.detector.beyond
        estimate, codes = self._estimate(scaled, present & ~stuck)
        codes[stuck], codes[~present] = Sensor.STUCK, Sensor.MISSING

        working = codes == Sensor.WORKING
        self._rows_unused = (self._rows_unused + 1) * ~working
        carried = self.model.limits.inferable & working.any()
        estimate[(self._rows_unused > LONGEST_GAP) & ~carried & (codes != Sensor.SUSPECT)] = np.nan
        sensors = np.where(np.isnan(values), Sensor.MISSING, Sensor.WORKING)
        spiked = np.zeros(len(values), bool)
        came_back = (was_beyond > 0) & (was_beyond <= HOLD) & (self.detector.beyond == 0)
        spiked[scaling.modelled] = came_back & working & (self.detector.age > 1)
        sensors[scaling.modelled] = codes
        values[scaling.modelled] = estimate * scaling.unit + scaling.centre
        return Reconciled(values, sensors, spiked, self.detector.mismatch)

    def skip(self, rows: int) -> None:
        """Rows went by unseen: coast through a few, and start afresh after many."""
        if rows > LONGEST_GAP:
            self._state = None
        elif self._state is not None:
            nothing = np.full(self._network.tags, np.nan)
            for _ in range(rows):
                self._estimate(nothing, np.isfinite(nothing))

    def state(self) -> dict[str, Any]:
        """What `restore` needs to go on from here."""
        own = self._state, self._drift, self._inputs, self._input_gap, self._rows_unused
        detector = {key: getattr(self.detector, name) for name, key in _DETECTOR_KEYS.items()}
        return copy.deepcopy({"monitor": detector, **dict(zip(_STATE_KEYS, own, strict=True))})

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from the `state` of a reconciler with the same model."""
        own = (copy.copy(state[key]) for key in _STATE_KEYS)
        self._state, self._drift, self._inputs, self._input_gap, self._rows_unused = own
        for name, key in _DETECTOR_KEYS.items():
            setattr(self.detector, name, copy.copy(state["monitor"][key]))

    def _estimate(self, measured: Array, alive: Mask) -> tuple[Array, Indices]:
        network, detector, limits = self._network, self.detector, self.model.limits
        weights, copies = self.model.weights, network.tags + 1
        inputs = np.repeat(self._inputs[:, None], copies, axis=1)
        trusted = alive & ~detector.biased
        if not trusted.any() and (self._state is None or self._rows_unused.min() >= LONGEST_GAP):
            self._state = None
            # With no sensor left to compare it with, a bias cannot be upheld.
            detector.biased[:] = False
            return np.full(network.tags, np.nan), np.full(network.tags, Sensor.HELD_BACK)
        if self._state is None:
            self._state = self._start(measured, trusted, inputs)

        predicted, prior = network.time_update(weights, self._state, inputs)
        innovation = np.where(alive[:, None], measured[:, None] - predicted, 0.0)
        drift = self._colour @ self._filter.mean(self._drift)
        was_biased = detector.biased.copy()
        place, (low, high) = np.concatenate([predicted, inputs]), limits.known_range
        in_range = ((place >= low) & (place <= high)).all(0) & (self._input_gap <= LONGEST_GAP)
        codes = detector.judge(innovation, drift, alive, in_range)
        used = alive & ((codes == Sensor.WORKING) | (codes == Sensor.SUSPECT))
        seen = self._sees * used[:, None]

        stand_in, gate = limits.stand_in[:, :, None], limits.gate[:, None]
        filled = drift + fill_in((innovation - drift) * seen, seen, stand_in)
        bounded = fill_in(innovation * seen, seen, stand_in).clip(-gate, gate)
        row = Measurement(predicted, bounded, seen, inputs)
        self._state = network.measurement_update(weights, prior, row)
        corrected = self._state[: network.tags]
        if network.is_kalman:
            # It follows the known disturbances itself, so only what it leaves can be a drift.
            filled -= (corrected - predicted) * seen
            unused = filled
        else:
            with_gain = predicted + limits.gain @ bounded
            corrected = np.where(limits.precise[:, None], corrected, with_gain)
            unused = filled - bounded
        self._drift = self._filter.update(self._drift, limits.whiten @ filled)
        drift = self._colour @ self._filter.mean(self._drift)
        estimate = corrected + drift + limits.gain @ (unused - drift)
        if self.model.architecture.kind == "paper_elman":
            estimate = predicted

        left_out = np.flatnonzero((codes == Sensor.SUSPECT) | (detector.biased & ~was_biased))
        best = int(left_out[0]) + 1 if left_out.size else 0
        if (detector.biased & ~was_biased).any():
            self._state[:], self._drift[:] = self._state[:, [best]], self._drift[..., [best]]
        lost = (detector.beyond > HOLD) & (codes == Sensor.WORKING)
        if lost.any() and (detector.age <= SETTLING or lost.sum() > max(1, network.tags // 2)):
            # It started from a spike, or the plant is somewhere else: catching up would be slow.
            self._state = self._start(measured, used, inputs)
        return estimate[:, best], codes

    def _start(self, measured: Array, trusted: Mask, inputs: Array) -> Array:
        """The state at this row, with the tags that are not trusted guessed from the others."""
        coupling = self.model.limits.coupling * trusted
        known = np.where(trusted, measured, 0.0)
        level = np.where(trusted, known, coupling @ known / np.maximum((coupling != 0).sum(1), 1))
        self._drift = self._filter.rest(inputs.shape[1])
        self.detector.start_again()
        levels = np.repeat(level[:, None], inputs.shape[1], axis=1)
        return self._network.rest(self.model.weights, self._network.limit(levels), inputs)
