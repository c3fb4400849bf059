"""What the `elman` and `netddr` plugins share."""

import hashlib
import math
from abc import abstractmethod
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from sidecut.agent.sdk import (
    Estimator,
    History,
    NotReady,
    Outputs,
    Quality,
    Scan,
    Settings,
    State,
    Trained,
    Value,
    Window,
)

from ..common.errors import TooLittleData
from ..common.grid import on_grid
from ..common.versions import check_version
from .data.rows import TrainingRows
from .data.series import LONGEST_GAP
from .model import Architecture, ReconciliationModel
from .online.faults import Sensor
from .online.reconciler import Reconciled, Reconciler
from .recurrent.network import flatten
from .training import MOST_ROWS, train

SettingsT = TypeVar("SettingsT", bound=Settings)

MOST_TAGS = 16
_STATE_VERSION = 1
_WARM_UP_ROWS = 240
_MOST_LANES = 20
_ROWS_BETWEEN_EVENTS = 100
_MISMATCH = "the measurements have left the model"
_NO_MODEL = "there is no model yet: it is trained in the background, given enough history"
_FAULTS = {
    Sensor.HELD_BACK: "jumped further than the model expects",
    Sensor.SUSPECT: "disagrees with the other sensors",
    Sensor.STUCK: "is stuck",
    Sensor.BIASED: "is biased",
}


class Tags(NamedTuple):
    """A plugin's tags by their part. `reference` is empty or parallel to `measured`."""

    measured: Sequence[str]
    inputs: Sequence[str] = ()
    reference: Sequence[str] = ()


def distinct(tags: Sequence[str]) -> None:
    """Raise ValueError if a tag is there twice."""
    twice = [tag for index, tag in enumerate(tags) if tag in tags[:index]]
    if twice:
        raise ValueError(f"{twice[0]!r} is named twice: a tag can have only one part")


class Reconciliation(Estimator[SettingsT]):
    """Trains a network on the history, runs it, and reports faulty sensors.

    A model learned from rows that are n scans apart runs in n lanes, which take the scans in turn.
    """

    @abstractmethod
    def tags(self) -> Tags:
        """The tags in the settings."""

    @abstractmethod
    def architecture(self) -> Architecture:
        """The network that the settings ask for."""

    def setup(self) -> None:
        self._tags = self.tags()
        self._read = [*self._tags.measured, *self._tags.inputs]
        self._lanes: list[Reconciler] = []
        self._model_id = ""
        self._scans = 0
        self._time = -math.inf
        self._recent: deque[list[float]] = deque(maxlen=_WARM_UP_ROWS)
        """Time and values, to warm a new model up."""
        self._reported: dict[str, str] = {}
        self._last_event: dict[str, float] = {}

    def outputs(self) -> dict[str, str]:
        return {tag: self.units.get(tag, "") for tag in self._tags.measured}

    def memory(self) -> Window:
        return Window(rows=2 * _WARM_UP_ROWS, resolution=self.period / 2)

    def training(self) -> Window:
        # Half a period, so that rows a hair off the grid do not fall into one interval.
        return Window(rows=2 * MOST_ROWS, resolution=self.period / 2)

    def train(self, history: History, current: State | None) -> Trained:
        recorded = np.isfinite(history.matrix(self._tags.measured)).any(1)
        times = history.times[recorded]
        spacing = float(np.median(np.diff(times))) if len(times) > 1 else self.period
        lanes = max(math.ceil(spacing / self.period - 0.1), 1)
        if lanes > _MOST_LANES:
            raise NotReady(
                f"the recorded rows are {spacing:g} s apart, over {_MOST_LANES} scans of "
                f"{self.period:g} s: import finer history, scan less often, or let the agent record"
            )
        table = history.matrix([tag for part in self._tags for tag in part])[recorded]
        table = on_grid(times, table, lanes * self.period, LONGEST_GAP)[-MOST_ROWS:]
        measured, inputs, reference = np.hsplit(table, [len(self._tags.measured), len(self._read)])
        rows = TrainingRows(measured, inputs, reference if reference.size else measured * np.nan)
        comparable = current is not None and current["lanes"] == lanes
        active = ReconciliationModel.load(current) if current and comparable else None
        try:
            result = train(self.architecture(), rows, self._read, active)
        except TooLittleData as error:
            raise NotReady(str(error)) from None
        promote, reason = result.better, result.reason
        if current is not None and not comparable:
            promote = lanes < current["lanes"]
            reason = f"learned from {'finer' if promote else 'coarser'} rows than the active model"
        if lanes > 1:
            reason += f"; the rows were {lanes} scans apart, so it filters every such row by itself"
        if self._tags.reference and result.unreferenced:
            reason += f"; no usable reference for {', '.join(result.unreferenced)}"
        model = {**result.model.stored(), "lanes": lanes}
        scaling, tables = result.model.scaling, {"Held-out rows": result.table}
        used = [*scaling.modelled, *(scaling.input_factor > 0)]
        dropped = [str(tag) for tag, varied in zip(self._read, used, strict=True) if not varied]
        return Trained(model, promote, reason, result.scores, tables, dropped)

    def adopt(self, model: State) -> None:
        loaded = ReconciliationModel.load(model)
        lanes = [Reconciler(loaded) for _ in range(model["lanes"])]
        self._warm_up(lanes)
        if self._lanes:
            # A new model does not mend a sensor.
            old, biased = self._lanes[0], np.zeros(len(self._tags.measured), bool)
            biased[old.model.scaling.modelled] = old.detector.biased
            for lane in lanes:
                lane.detector.biased |= biased[loaded.scaling.modelled]
        self._lanes = lanes
        self._model_id = hashlib.sha256(flatten(loaded.weights).tobytes()).hexdigest()

    def start(self, history: History) -> None:
        rows = np.column_stack([history.times, history.matrix(self._read)])
        rows = rows[np.isfinite(rows[:, 1:]).any(1)][-_WARM_UP_ROWS * 2 :]
        if not self._recent or (len(rows) and rows[-1, 0] > self._time + self.period / 2):
            self._recent.clear()
            self._recent.extend(rows.tolist())
            self._warm_up(self._lanes)

    def state(self) -> State:
        return {
            "version": _STATE_VERSION,
            "model": self._model_id,
            "lanes": [lane.state() for lane in self._lanes],
            "scans": self._scans,
            "recent": np.array(self._recent),
            "reported": dict(self._reported),
        }

    def restore(self, state: State) -> None:
        check_version(state, _STATE_VERSION, "state")
        if not len(state["recent"]):
            return
        self._recent.extend(state["recent"].tolist())
        self._scans, self._reported = state["scans"], state["reported"]
        self._time = self._recent[-1][0]
        if state["model"] == self._model_id:
            for lane, kept in zip(self._lanes, state["lanes"], strict=True):
                lane.restore(kept)
        else:
            self._warm_up(self._lanes)

    def step(self, scan: Scan) -> Outputs:
        row = [scan.get(tag) for tag in self._read]
        self._recent.append([scan.time, *row])
        gap, self._time = scan.time - self._time, scan.time
        if not self._lanes:
            raise NotReady(_NO_MODEL)
        missed = round(min(max(gap / self.period, 1), 1e6)) - 1
        for index, lane in enumerate(self._lanes if missed else ()):
            turn = (index - self._scans) % len(self._lanes)
            lane.skip(len(range(turn, missed, len(self._lanes))))
        self._scans += missed + 1
        index = (self._scans - 1) % len(self._lanes)
        measured, inputs = np.split(np.array(row), [len(self._tags.measured)])
        result = self._lanes[index].step(measured, inputs)
        self._report(result, scan.time, lasting=index == 0)
        if np.isnan(measured).all():
            scan[self._tags.measured[0]]  # ends the step, with the reason
        return self._outputs(result)

    def _warm_up(self, lanes: list[Reconciler]) -> None:
        if lanes and self._recent:
            recent = np.array(self._recent)
            # A wall clock that was set back leaves times that do not rise.
            recent = recent[
                recent[:, 0] < np.append(np.minimum.accumulate(recent[::-1, 0])[-2::-1], np.inf)
            ]
            # Backwards, so that the grid ends on the newest row.
            step = len(lanes) * self.period
            rows = on_grid(-recent[::-1, 0], recent[::-1, 1:], step, LONGEST_GAP)
            lanes[0].skip(_WARM_UP_ROWS)
            for row in rows[:_WARM_UP_ROWS][::-1]:
                lanes[0].step(*np.split(row, [len(self._tags.measured)]))
            for lane in lanes[1:]:
                lane.restore(lanes[0].state())
            self._time = recent[-1, 0]

    def _outputs(self, result: Reconciled) -> Outputs:
        faults = {
            tag: f"{tag} {_FAULTS[Sensor(code)]}"
            for tag, code in zip(self._tags.measured, result.sensors.tolist(), strict=True)
            if code in _FAULTS
        }
        doubt = next(iter(faults.values()), _MISMATCH if result.mismatch else "")
        outputs = {}
        for tag, value in zip(self._tags.measured, result.values.tolist(), strict=True):
            if math.isnan(value):
                cause = faults.get(tag, f"{tag} is bad")
                outputs[tag] = Value.bad(f"{cause}, and the other sensors cannot stand in for it")
            else:
                quality = Quality.UNCERTAIN if doubt else Quality.GOOD
                outputs[tag] = Value(value, quality, faults.get(tag, doubt))
        return outputs

    def _report(self, result: Reconciled, time: float, lasting: bool) -> None:
        for tag, code, spiked in zip(
            self._tags.measured, result.sensors.tolist(), result.spiked, strict=True
        ):
            if spiked and self._due(tag, time):
                self.event(f"{tag} spiked, and the reading was left out", "warning")
            if not lasting:
                continue
            if code in (Sensor.STUCK, Sensor.BIASED) and self._reported.get(tag) != _FAULTS[code]:
                self._reported[tag] = _FAULTS[code]
                self.event(f"{tag} {_FAULTS[code]} and is left out: check the sensor", "warning")
            elif code == Sensor.WORKING and self._reported.pop(tag, ""):
                self.event(f"{tag} has recovered and is used again")
        # No tag has the empty name.
        if lasting and result.mismatch and "" not in self._reported and self._due("", time):
            self._reported[""] = _MISMATCH
            self.event(
                f"{_MISMATCH}, with no single sensor to blame, and the estimates follow them: if "
                "the process has changed, train again",
                "warning",
            )
        elif lasting and not result.mismatch and self._reported.pop("", ""):
            self.event("the measurements agree with the model again")

    def _due(self, key: str, time: float) -> bool:
        """Whether an event of this kind may be given: one that comes often must not flood."""
        if abs(time - self._last_event.get(key, -math.inf)) < _ROWS_BETWEEN_EVENTS * self.period:
            return False
        self._last_event[key] = time
        return True
