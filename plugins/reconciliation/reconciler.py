"""Running a trained model, one row at a time."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from .drift import DriftFilter
from .faults import HOLD, SETTLING, Monitor, Sensor
from .model import Model, build_network
from .network import Array, fill_in
from .series import LONGEST_GAP

# The stored key of each attribute that is state: of a `Reconciler`, and of its `Monitor`.
_KEYS = {
    "_state": "_state",
    "_drift": "_drift",
    "_inputs": "_inputs",
    "_blind": "_blind",
    "_unseen": "_unseen",
}
_MONITOR_KEYS = {
    "last": "last",
    "repeats": "repeats",
    "biased": "biased",
    "fast": "fast",
    "slow": "slow",
    "sudden": "sudden",
    "beyond": "beyond",
    "evidence": "evidence",
    "rows_at_home": "rows_at_home",
    "age": "age",
    "astray": "astray",
}


@dataclass(frozen=True)
class Reconciled:
    """The result of one row, for each tag."""

    values: Array
    """In engineering units; NaN where nothing can be said."""
    sensors: Array
    """`Sensor` codes."""
    spiked: Array
    """Readings were held back, and the sensor has now come back: they were a spike."""
    astray: bool
    """The process has left the model, and the values lean on the measurements."""


class Reconciler:
    """Estimates from noisy rows: the network's prediction, corrected by the present measurement.

    NaN is a missing value. `Monitor` explains the copies of the network that run side by side.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.monitor = Monitor(model.calibration, model.stuck_after)
        self._network = build_network(model.design, model.scaling)
        self._filter = DriftFilter(model.calibration.drift_size, model.calibration.jumps)
        self._colour = np.linalg.inv(model.calibration.whiten)
        tags = self._network.tags
        self._sees = 1 - np.eye(tags, tags + 1, 1)
        self._state: Array | None = None
        self._drift = self._filter.rest(tags + 1)
        self._inputs = np.zeros(len(model.scaling.input_centre))
        self._blind = 0
        """Rows in a row with an input missing."""
        self._unseen = np.zeros(tags, np.int64)

    def step(self, measured: Array, inputs: Array) -> Reconciled:
        """Take in one row of all the tags and inputs."""
        scaling = self.model.scaling
        known = np.isfinite(inputs)
        self._inputs = np.where(known, scaling.inputs(inputs), self._inputs)
        self._blind = 0 if known.all() else self._blind + 1
        values = np.where(np.isfinite(measured), measured, np.nan)
        scaled = scaling.measured(values)
        present, stuck = np.isfinite(scaled), self.monitor.stuck(values[scaling.modelled])
        was_beyond = self.monitor.beyond
        estimate, codes = self._estimate(scaled, present & ~stuck)
        codes[stuck], codes[~present] = Sensor.STUCK, Sensor.MISSING

        working = codes == Sensor.WORKING
        self._unseen = (self._unseen + 1) * ~working
        carried = self.model.calibration.inferable & working.any()
        estimate[(self._unseen > LONGEST_GAP) & ~carried & (codes != Sensor.SUSPECT)] = np.nan
        sensors = np.where(np.isnan(values), Sensor.MISSING, Sensor.WORKING)
        spiked = np.zeros(len(values), bool)
        came_back = (was_beyond > 0) & (was_beyond <= HOLD) & (self.monitor.beyond == 0)
        spiked[scaling.modelled] = came_back & working & (self.monitor.age > 1)
        sensors[scaling.modelled] = codes
        values[scaling.modelled] = estimate * scaling.unit + scaling.centre
        return Reconciled(values, sensors, spiked, self.monitor.astray)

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
        own = {key: getattr(self, name) for name, key in _KEYS.items()}
        monitor = {key: getattr(self.monitor, name) for name, key in _MONITOR_KEYS.items()}
        return copy.deepcopy({"monitor": monitor, **own})

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from the `state` of a reconciler with the same model."""
        for name, key in _KEYS.items():
            setattr(self, name, copy.copy(state[key]))
        for name, key in _MONITOR_KEYS.items():
            setattr(self.monitor, name, copy.copy(state["monitor"][key]))

    def _estimate(self, measured: Array, alive: Array) -> tuple[Array, Array]:
        network, monitor, limits = self._network, self.monitor, self.model.calibration
        weights, copies = self.model.weights, network.tags + 1
        inputs = np.repeat(self._inputs[:, None], copies, axis=1)
        trusted = alive & ~monitor.biased
        if not trusted.any() and (self._state is None or self._unseen.min() >= LONGEST_GAP):
            self._state = None
            # With no sensor left to compare it with, a bias cannot be upheld.
            monitor.biased[:] = False
            return np.full(network.tags, np.nan), np.full(network.tags, Sensor.HELD_BACK)
        if self._state is None:
            self._state = self._start(measured, trusted, inputs)

        predicted, foreseen = network.foresee(weights, self._state, inputs)
        surprise = np.where(alive[:, None], measured[:, None] - predicted, 0.0)
        drift = self._colour @ self._filter.mean(self._drift)
        was_biased = monitor.biased.copy()
        place, (low, high) = np.concatenate([predicted, inputs]), limits.known_range
        at_home = ((place >= low) & (place <= high)).all(0) & (self._blind <= LONGEST_GAP)
        codes = monitor.judge(surprise, drift, alive, at_home)
        used = alive & ((codes == Sensor.WORKING) | (codes == Sensor.SUSPECT))
        seen = self._sees * used[:, None]

        stand_in, gate = limits.stand_in[:, :, None], limits.gate[:, None]
        filled = drift + fill_in((surprise - drift) * seen, seen, stand_in)
        bounded = np.minimum(np.maximum(fill_in(surprise * seen, seen, stand_in), -gate), gate)
        self._state = network.correct(weights, foreseen, predicted, bounded, seen, inputs)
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
        if self.model.design.kind == "paper_elman":
            estimate = predicted

        left_out = np.flatnonzero((codes == Sensor.SUSPECT) | (monitor.biased & ~was_biased))
        best = int(left_out[0]) + 1 if left_out.size else 0
        if (monitor.biased & ~was_biased).any():
            self._state[:], self._drift[:] = self._state[:, [best]], self._drift[..., [best]]
            monitor.follow(best)
        lost = (monitor.beyond > HOLD) & (codes == Sensor.WORKING)
        if lost.any() and (monitor.age <= SETTLING or lost.sum() > max(1, network.tags // 2)):
            # It started from a spike, or the plant is somewhere else: catching up would be slow.
            self._state = self._start(measured, used, inputs)
        return estimate[:, best], codes

    def _start(self, measured: Array, trusted: Array, inputs: Array) -> Array:
        """The state at this row, with the tags that are not trusted guessed from the others."""
        witness = self.model.calibration.witness * trusted
        known = np.where(trusted, measured, 0.0)
        level = np.where(trusted, known, witness @ known / np.maximum((witness != 0).sum(1), 1))
        self._drift = self._filter.rest(inputs.shape[1])
        self.monitor.start_again()
        levels = np.repeat(level[:, None], inputs.shape[1], axis=1)
        return self._network.rest(self.model.weights, self._network.limit(levels), inputs)
