"""The `soft_sensor` plugin."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from sidecut.agent.sdk import (
    Duration,
    Estimator,
    History,
    Lab,
    LabResult,
    NotReady,
    Outputs,
    Quality,
    Scan,
    Settings,
    State,
    Tag,
    Trained,
    Value,
    Window,
)

from ..common.arrays import Array
from ..common.errors import TooLittleData
from ..common.versions import check_version
from .inputs.formulas import Formula, parse_formula
from .inputs.samples import InputHistory
from .model import RECENT, SoftSensorModel
from .online.estimate import CorrectedModel, LagBuffer
from .online.rate_limit import LastEstimate
from .storage import from_state, to_state
from .training.tables import input_table, member_table
from .training.trainer import LEAST_RESULTS, MOST_RESULTS, SoftSensorTrainer

MOST_INPUTS = 100
_STATE_VERSION = 2
# Seconds. With scans further apart, waiting for the next one costs more than it gains.
_SLOW_SCAN = 600.0
_FormulaText = Annotated[
    Formula,
    PlainValidator(parse_formula, json_schema_input_type=str),
    PlainSerializer(lambda formula: formula.text, return_type=str),
]


class SoftSensorSettings(Settings):
    inputs: list[Tag] = Field(max_length=MOST_INPUTS)
    """The tags to estimate from. Their lags and weights are found from the data."""
    lab: Lab
    """The lab property to estimate."""
    model: Literal["auto", "neural", "pls", "gp"] = "auto"
    """A neural network, partial least squares, a Gaussian process, or `auto`: all of them,
    weighted by their errors on results that they had not yet seen."""
    derived: dict[str, _FormulaText] = Field(default={}, max_length=MOST_INPUTS)
    """Further inputs, each a name and a formula: `{ steam_ratio = "steam / feed" }`."""
    max_delay: Annotated[Duration, Field(gt=0)] | None = None
    """How long an input can take to have its full effect. Default: 4 h, or 48 scans if longer."""
    max_correction: Annotated[float, Field(gt=0)] | None = None
    """How fast lab results, and the models trained on them, may move the estimate, in the lab's
    unit per hour. The effect of the inputs is not delayed. Default: no bound."""

    @model_validator(mode="after")
    def _distinct_inputs(self) -> Self:
        names = [*self.inputs, *self.derived]
        if not names:
            raise ValueError("give at least one tag in `inputs` or one formula in `derived`")
        for name in names:
            if names.count(name) > 1:
                raise ValueError(
                    f"{str(name)!r} stands twice in `inputs` and `derived`: remove one"
                )
        return self


class SoftSensor(Estimator[SoftSensorSettings]):
    """Estimates a lab property in every scan, as `value`, with a 90 % interval `low` to `high`.

    Each lab result corrects the estimate at once and starts a retraining; a new model takes over
    without a bump. The outputs are uncertain while an input is missing or well outside its
    training range, and bad without a model or without the inputs that matter most.
    """

    tuning = frozenset({"max_correction"})

    def setup(self) -> None:
        settings = self.settings
        self._names = [*map(str, settings.inputs), *settings.derived]
        self._tags_of: list[tuple[Tag, ...]] = [(tag,) for tag in settings.inputs]
        self._tags_of += [formula.tags for formula in settings.derived.values()]
        self._tags = list(dict.fromkeys(tag for tags in self._tags_of for tag in tags))
        self._horizon = settings.max_delay or max(4 * 3600.0, 48 * self.period)
        if self._horizon < self.period:
            raise ValueError("max_delay is shorter than the scan's period: raise it")
        # Fast scans are thinned, so that a training reads at most some millions of values.
        finest = self._horizon / min(max(10_000 // len(self._tags), 240), 1440)
        self._resolution = finest if self.period < finest else 0.0
        self._rows = LagBuffer(len(self._names), self._horizon, self._resolution)
        self._history = History(0.0)
        self._past: InputHistory | None = None
        self._model: SoftSensorModel | None = None
        self._corrected: CorrectedModel | None = None
        self._transfer = 0.0
        """What is left of the difference between the models before and after a change."""
        self._transfer_time = min(120.0, 30 * self.period)
        self._last: LastEstimate | None = None

    def outputs(self) -> dict[str, str]:
        return dict.fromkeys(("value", "low", "high"), self.units.get(self.settings.lab, ""))

    def memory(self) -> Window:
        return Window(labs=RECENT, lead=self._horizon, resolution=self._resolution)

    def training(self) -> Window:
        return Window(labs=MOST_RESULTS, lead=self._horizon, resolution=self._resolution)

    def start(self, history: History) -> None:
        self._history, self._past = history, self._read(history)
        recent = history.times >= history.now - self._horizon
        self._rows.times, self._rows.table = history.times[recent], self._past.table[recent]

    def on_lab(self, result: LabResult, history: History) -> None:
        self._history, self._past = history, None

    def adopt(self, model: State) -> None:
        adopted = from_state(model)
        if adopted.tuning.feature_map.used.max() >= len(self._names):
            raise ValueError("the model was trained on other inputs")
        self._model = adopted

    def state(self) -> State:
        last = self._last.stored() if self._last else None
        return {"version": _STATE_VERSION, "transfer": self._transfer, "last": last}

    def restore(self, state: State) -> None:
        if state.get("version") != 1:  # which lacks only the last estimate
            check_version(state, _STATE_VERSION, "state")
        self._transfer = float(state["transfer"])
        self._last = LastEstimate.load(state["last"]) if state.get("last") else None

    def train(self, history: History, current: State | None) -> Trained:
        spacing = max(self.period, self._resolution)
        trainer = SoftSensorTrainer(self.settings.model, spacing, self._horizon)
        try:
            in_use = from_state(current) if current else None
        except ValueError:
            in_use = None
        past = self._read(history)
        try:
            outcome = trainer.train(past, in_use)
        except TooLittleData as lack:
            raise NotReady(f"no model of {self.settings.lab} yet: {lack}") from None
        tables = {"Inputs": input_table(outcome, self._names), "Models": member_table(outcome)}
        used, reason = outcome.model.tuning.feature_map.used, outcome.reason
        dropped = [name for index, name in enumerate(self._names) if index not in used]
        missing = np.isnan(past.present(outcome.model.learned[:, 0])).mean(axis=0)
        for index in used[missing[used] > 0.5]:
            reason += f"; {self._names[index]} is inferred at {missing[index]:.0%} of the results"
        model = to_state(outcome.model)
        return Trained(model, outcome.promote, reason, outcome.scores, tables, dropped)

    def step(self, scan: Scan) -> Outputs:
        readings = {tag: scan.reading(tag) for tag in self._tags}
        row = [[math.nan if r.quality is Quality.BAD else r.value for r in readings.values()]]
        self._rows.add(scan.time, self._inputs(np.array(row))[0])
        if self._model is None:
            raise NotReady(self._waiting())
        self._transfer *= math.exp(-scan.dt / self._transfer_time)
        corrected = self._update(self._model, smoothly=scan.dt <= _SLOW_SCAN)
        quality, reason = self._judge(corrected, readings)
        times, table = self._rows.times, self._rows.table
        estimate, below, above = corrected.estimate(times, table, scan.time)
        self._warn_of_large_correction(corrected)
        unbounded = estimate + self._transfer
        value = unbounded - self._withheld(corrected, scan.time)
        if math.isfinite(value):
            basis = times, table, corrected.results, estimate
            self._last = LastEstimate(*basis, value - estimate, (below + above) / 2, corrected)
        # While a correction is withheld, either the old level or the new one may be right.
        return {
            "value": Value(value, quality, reason),
            "low": Value(min(value, unbounded) - below, quality, reason),
            "high": Value(max(value, unbounded) + above, quality, reason),
        }

    def _withheld(self, corrected: CorrectedModel, time: float) -> float:
        last, per_hour = self._last, self.settings.max_correction
        if last is None or per_hour is None:
            return 0.0
        # A gap earns no more than one scan does, and a quick restart less.
        elapsed = min(max(time - float(last.times[-1]), 0.0), self.period)
        return last.withheld(corrected, self._transfer, time, per_hour * elapsed / 3600)

    def _warn_of_large_correction(self, corrected: CorrectedModel) -> None:
        last, lab, per_hour = self._last, self.settings.lab, self.settings.max_correction
        if last is None or last.model is corrected:
            return
        size = last.correction(corrected, last.times[-1])
        # Results that never change give an interval as narrow as the rounding errors.
        if abs(size) > max(last.half_width, 1e-9 * (1 + abs(last.estimate))):
            unit = f" {self.units[lab]}" if self.units.get(lab) else ""
            pace = f"at {per_hour:g} an hour" if per_hour else "in full, without `max_correction`"
            causes = _listed(last.changes(corrected.results)) or "a change of model"
            self.event(
                f"the estimate of {lab} is corrected by {size:+.3g}{unit}, more than its interval "
                f"of ±{last.half_width:.3g}, after {causes}. The correction is applied {pace}: "
                "check that it is right",
                "warning",
            )

    def _update(self, model: SoftSensorModel, *, smoothly: bool) -> CorrectedModel:
        """Take in new results at once, and a new model without a bump."""
        corrected = self._corrected
        if self._past is None:
            self._past = self._read(self._history)
            corrected = CorrectedModel(corrected.model, self._past) if corrected else None
        if corrected is None or corrected.model is not model:
            before, corrected = corrected, CorrectedModel(model, self._past)
            if before is not None and smoothly:
                now = self._rows.times, self._rows.table, self._rows.times[-1]
                self._transfer += before.estimate(*now)[0] - corrected.estimate(*now)[0]
        self._corrected = corrected
        return corrected

    def _judge(self, corrected: CorrectedModel, readings: dict[Tag, Value]) -> tuple[Quality, str]:
        rows, used = self._rows, corrected.model.tuning.feature_map.used
        doubts: list[str] = []
        dead = np.isnan(rows.table[-1, used])
        for index, is_dead in zip(used.tolist(), dead.tolist(), strict=True):
            known = len(doubts)
            for tag in self._tags_of[index]:
                _, quality, reason = readings[tag]
                if quality is not Quality.GOOD:
                    doubts.append(f"{tag} is {quality}" + (f": {reason}" if reason else ""))
            if is_dead and len(doubts) == known:
                doubts.append(f"{self._names[index]} has no finite value")
        if doubts and dead.any() and (dead.all() or corrected.lost(dead) > 0.5):
            raise NotReady(f"the inputs that matter most are missing: {_listed(doubts)}")
        # One noisy sample must not stop a controller, but slow scans cannot wait for three.
        outside = corrected.outside(rows.table[-3 if self.period <= _SLOW_SCAN else -1 :])
        for position in np.flatnonzero(outside & (corrected.model.influence > 0.1 / len(used))):
            doubts.append(
                f"{self._names[used[position]]} is outside its training range, "
                f"{corrected.trained_low[position]:.4g} to {corrected.trained_high[position]:.4g}"
            )
        return (Quality.UNCERTAIN, _listed(doubts)) if doubts else (Quality.GOOD, "")

    def _waiting(self) -> str:
        lab, count = self.settings.lab, len(self._history.labs)
        if count < LEAST_RESULTS:
            return f"waiting for lab results of {lab}: has {count} of the {LEAST_RESULTS} it needs"
        return f"waiting for its first model of {lab}, which is trained in the background"

    def _inputs(self, table: Array) -> Array:
        """From a table of the tags to one of the inputs, which are tags or formulas."""
        columns = dict(zip(map(str, self._tags), table.T, strict=True))
        derived = [formula(columns) for formula in self.settings.derived.values()]
        return np.column_stack([table[:, : len(self.settings.inputs)], *derived])

    def _read(self, history: History) -> InputHistory:
        side = {"": 0.0, "<": -1.0, ">": 1.0}
        labs = [
            (lab.sampled_at, lab.reported_at, lab.value, side[lab.censored]) for lab in history.labs
        ]
        table = self._inputs(history.matrix(self._tags))
        return InputHistory(history.times, table, *np.reshape(labs, (len(labs), 4)).T)


def _listed(doubts: list[str]) -> str:
    distinct = list(dict.fromkeys(doubts))
    more = f"; and {len(distinct) - 3} more" if len(distinct) > 3 else ""
    return "; ".join(distinct[:3]) + more
