"""What the `gpc` and `fuzzy_gpc` plugins share: settings, the scan, training and state."""

import math
from collections.abc import Sequence
from typing import Annotated, Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from sidecut.agent.sdk import (
    Actuator,
    Controller,
    Duration,
    History,
    Mv,
    NotReady,
    Outputs,
    Quality,
    Scan,
    Settings,
    State,
    Tag,
    Trained,
    Window,
)

from ..common.arrays import Array
from ..common.versions import check_version
from .identify.adaptation import BLOCK, REVIEWED_ROWS, Adapter
from .identify.find_test_data import HISTORY_ROWS, find_plant_test
from .identify.training import identify_plant, judge, output_table, refuse_feedback
from .models.coverage import Coverage
from .models.plant_model import PlantModel
from .mpc.gpc import GpcTuning, OutputPredictor, PredictiveController, Search
from .mpc.move_qp import InputLimits, NoSafeMove, Objective
from .mpc.observer_feed import ObserverFeed
from .mpc.tuning import MAX_CONTROL_HORIZON, MAX_HORIZON

VERSION = 1
_LIMIT_WEIGHT = 1000.0  # times the largest cv weight, so that soft limits outweigh setpoints
_CAUTION = 10.0  # on the cost of moves, until the first of them have shown when they act

Scans = Annotated[int, Field(ge=1, le=MAX_HORIZON)]
Weight = Annotated[float, Field(ge=0, le=1e6)] | Tag


class PredictiveSettings(Settings):
    cvs: Annotated[list[Tag], Field(min_length=1, max_length=8)]
    """The controlled variables."""
    setpoints: list[float | Tag]
    """One for each cv, in the same order."""
    mvs: Annotated[list[Mv], Field(min_length=1, max_length=8)]
    """The tags to move. Their `write` tables give the hard limits."""
    disturbances: list[Tag] = Field(default_factory=list, max_length=8)
    """Measured disturbances, for feedforward. They are taken to stay at their present values."""
    cv_min: dict[Tag, float | Tag] = Field(default_factory=dict)
    """Soft lower limits, by cv. They outweigh the setpoints."""
    cv_max: dict[Tag, float | Tag] = Field(default_factory=dict)
    """Soft upper limits, by cv."""
    cv_weights: dict[Tag, Weight] = Field(default_factory=dict)
    """By cv, a factor on its squared error; 1 if left out. At 0 only its limits count."""
    move_weights: dict[Mv, Weight] = Field(default_factory=dict)
    """By mv, a factor on the chosen cost of its squared moves. 10 is noticeably calmer than 1."""
    horizon: Scans | None = None
    """The scans ahead in which errors count. By default it follows from the step responses."""
    control_horizon: Annotated[int, Field(ge=1, le=MAX_CONTROL_HORIZON)] | None = None
    """The number of moves in a plan."""
    reference_time: Duration = 0.0
    """The time constant of the reference trajectory from the cv to its setpoint."""
    observer_speed: Annotated[float, Field(ge=0.001, le=1000)] = 1.0
    """Higher rejects disturbances sooner; lower passes less noise and bears more model error."""
    imc_filter: Duration | None = None
    """If given, feedback is the model's error through a filter with this time constant, in place
    of the Kalman observer. For stable plants only."""
    record_ahead: tuple[Scans, ...] = (1, 2, 5, 10)
    """For each k here, the prediction k scans ahead is the output `<cv>_ahead_<k>`."""

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        if len(self.setpoints) != len(self.cvs):
            raise ValueError(f"there are {len(self.cvs)} cvs but {len(self.setpoints)} setpoints")
        tags = [*self.cvs, *self.mvs, *self.disturbances]
        for tag in tags:
            if tags.count(tag) > 1:
                raise ValueError(f"{tag} appears twice among cvs, mvs and disturbances")
        for key in ("cv_min", "cv_max", "cv_weights", "move_weights"):
            known = "mvs" if key == "move_weights" else "cvs"
            for tag in getattr(self, key):
                if tag not in getattr(self, known):
                    raise ValueError(f"{key} names {tag}, which is not in {known}")
        for cv, low in self.cv_min.items():
            high = self.cv_max.get(cv)
            if isinstance(low, float) and isinstance(high, float) and low > high:
                raise ValueError(f"cv_min of {cv} is above its cv_max")
        if 0 in self.move_weights.values():
            raise ValueError("move_weights must be above 0")
        if self.horizon and self.control_horizon and self.control_horizon > self.horizon:
            raise ValueError("control_horizon cannot be longer than horizon")
        return self


SettingsT = TypeVar("SettingsT", bound=PredictiveSettings)


class PredictivePlugin(Controller[SettingsT]):
    """A predictive controller on a model identified from history, unless `setup` installs one."""

    tuning = frozenset(PredictiveSettings.model_fields) - {"cvs", "mvs", "disturbances"}

    # A subclass may set these before it calls `setup` here.
    max_rules = 1
    adapts = False
    one_step = False
    search: Search | None = None
    usual_control_horizon: int | None = None

    def setup(self) -> None:
        settings = self.settings
        self._model: PlantModel | None = None
        self._adapters: list[Adapter] = []
        self._inputs = [*settings.mvs, *settings.disturbances]
        self._feed = ObserverFeed(len(settings.cvs), len(self._inputs), self.period, REVIEWED_ROWS)
        self._coverage: Coverage | None = None
        self._scans = 0
        self._left_out: list[str] = []

    @property
    def controller(self) -> PredictiveController | None:
        return self._feed.controller

    def outputs(self) -> dict[str, str]:
        settings, units = self.settings, dict[str, str]()
        for mv in settings.mvs:
            units[f"{mv}_limit"] = ""
        for cv in settings.cvs:
            names = [f"{cv}_setpoint", *(f"{cv}_ahead_{k}" for k in settings.record_ahead)]
            units |= dict.fromkeys(names, self.units.get(cv, ""))
            if cv in settings.cv_min or cv in settings.cv_max:
                units[f"{cv}_limit"] = ""
        return units | {mv: self.units.get(mv, "") for mv in settings.mvs}

    def step(self, scan: Scan) -> Outputs:
        settings = self.settings
        actuators = [scan.actuator(mv) for mv in settings.mvs]
        row = [scan.get(cv) for cv in settings.cvs] + [actuator.readback for actuator in actuators]
        row += [scan.get(tag) for tag in settings.disturbances]
        tags = [*settings.cvs, *self._inputs]
        doubtful = [
            i for i, tag in enumerate(tags) if scan.reading(tag).quality is Quality.UNCERTAIN
        ]
        acted = any(actuator.in_control for actuator in actuators)
        with np.errstate(all="ignore"):
            self._feed.track(scan.time, np.array(row), doubtful, acted)
            self._scans += 1
            if not doubtful:
                self._review()
            if self.controller is None:
                raise NotReady(
                    "it has no model yet: it trains one from a plant test in the historian"
                )
            for tag, value in zip(tags, row, strict=True):
                if math.isnan(value):
                    scan[tag]  # says why, if it is bad
                    raise NotReady(f"there is no good readback of {tag}")
            setpoints = np.array([scan[setpoint] for setpoint in settings.setpoints])
            objective = self._objective(scan, self.controller, setpoints)
            self._watch_range(row, setpoints, objective)
            limits = self._limits(actuators, np.array(row[len(settings.cvs) :]))
            try:
                inputs = self.controller.plan(objective, limits, self.search)
            except (NoSafeMove, np.linalg.LinAlgError) as error:
                raise NotReady(f"it holds: {error}") from None
        return self._report(self.controller.trajectory, inputs, actuators, objective, setpoints)

    def training(self) -> Window | None:
        return Window(rows=HISTORY_ROWS, resolution=self.period / 2)

    def train(self, history: History, current: State | None) -> Trained:
        settings = self.settings
        cvs, mvs = settings.cvs, settings.mvs
        try:
            before = PlantModel.from_stored(current) if current else None
        except ValueError:
            before = None
        try:
            table = find_plant_test(history, self.period, cvs, mvs, settings.disturbances)
            model, table = identify_plant(table, cvs, len(mvs), self.max_rules)
            refuse_feedback(model, table, cvs, mvs)
            return judge(model, table, before, self._tuning(model), cvs, self._inputs)
        except ValueError as error:
            raise NotReady(str(error)) from error

    def adopt(self, model: State) -> None:
        plant = PlantModel.from_stored(model)
        tuning, known = self._tuning(plant), plant.first_lag == 0
        self._adapters = [
            Adapter(output, points, plant.mvs, plant.delay, known)
            for output, points in zip(plant.outputs, plant.points, strict=True)
        ]
        cvs = self.settings.cvs
        setpoints = [f"the setpoint of {cv}" for cv in cvs]
        self._model, self._coverage = plant, Coverage(plant, [*cvs, *self._inputs, *setpoints])
        self._use_adapters(tuning)

    def install(self, predictor: OutputPredictor, tuning: GpcTuning) -> None:
        """Control with this predictor from now on."""
        settings = self.settings
        pole = None if settings.imc_filter is None else self._pole(settings.imc_filter)
        self._feed.controller = PredictiveController(
            predictor, tuning, max(settings.record_ahead, default=1), pole
        )
        self._feed.catch_up()

    def state(self) -> State:
        return {
            "version": VERSION,
            "scans": self._scans,
            "model": self._model and self._model.checksum,
            "adapters": [adapter.stored() for adapter in self._adapters],
            "tuning": self._tuning_text(),
            **self._feed.stored(),
        }

    def restore(self, state: State) -> None:
        check_version(state, VERSION, "state")
        self._scans = state["scans"]
        same_model = state["model"] == (self._model and self._model.checksum)
        if same_model and self.controller:
            for index, stored in enumerate(state["adapters"]):
                self._adapters[index].restore(stored)
                if not self.adapts:
                    self._adapters[index].revert()
            self._use_adapters(self.controller.tuning)
        same_controller = same_model and state["tuning"] == self._tuning_text()
        self._feed.restore(state, same_controller=same_controller)

    def _tuning(self, model: PlantModel) -> GpcTuning:
        if self.settings.imc_filter is not None and not model.settles:
            raise ValueError("imc_filter needs a stable model; this one integrates or is unstable")
        moves = self.settings.control_horizon or self.usual_control_horizon
        return model.tuning(self.settings.horizon, moves)

    def _tuning_text(self) -> str:
        return self.settings.model_dump_json(exclude={"setpoints"})

    def _pole(self, time_constant: float) -> float:
        return math.exp(-self.period / time_constant) if time_constant > 0 else 0.0

    def _watch_range(self, row: list[float], setpoints: Array, objective: Objective) -> None:
        # A cv without weight has no setpoint to speak of.
        cvs = zip(row, setpoints, objective.weights, objective.low, objective.high, strict=False)
        targets = [min(max(to, low), high) if weight else now for now, to, weight, low, high in cvs]
        if self._coverage and (change := self._coverage.watch(row + targets)):
            self.event(change, "warning" if self._coverage.outside else "info")

    def _review(self) -> None:
        for index, adapter in enumerate(self._adapters):
            if self.controller and adapter.is_due(self._scans):
                table = output_table(self._feed.rows, index, len(self._adapters))
                learn = self.adapts and self._scans % BLOCK == 0
                if change := adapter.review(table, learn=learn, max_rules=self.max_rules):
                    self.event(f"{self.settings.cvs[index]}: {change}")
                    self._use_adapters(self.controller.tuning)

    def _use_adapters(self, tuning: GpcTuning) -> None:
        if self._model:
            equations = [adapter.equation for adapter in self._adapters]
            speed = self.settings.observer_speed
            predictor = self._model.predictor(
                equations, tuning.settling, speed, one_step=self.one_step
            )
            self.install(predictor, tuning)

    def _objective(
        self, scan: Scan, controller: PredictiveController, setpoints: Array
    ) -> Objective:
        settings, tuning = self.settings, controller.tuning
        low, high, weights = (
            np.array([scan[given.get(cv, default)] for cv in settings.cvs])
            for given, default in (
                (settings.cv_min, -math.inf),
                (settings.cv_max, math.inf),
                (settings.cv_weights, 1.0),
            )
        )
        factors = [scan[settings.move_weights.get(mv, 1.0)] for mv in settings.mvs]
        if min(weights) < 0 or min(factors) <= 0:
            raise NotReady("it holds: cv_weights must be 0 or more, and move_weights above 0")
        if (low > high).any():
            raise NotReady(
                f"it holds: cv_min of {settings.cvs[np.argmax(low > high)]} is above its cv_max"
            )
        targets = np.minimum(np.maximum(setpoints, low), high)
        fading = self._pole(settings.reference_time) ** np.arange(1, tuning.horizon + 1)[:, None]
        usual = tuning.output_scales**-2
        if not all(adapter.delay_known for adapter in self._adapters):
            factors = [_CAUTION * factor for factor in factors]
        return Objective(
            reference=targets + fading * (controller.estimate - targets),
            weights=weights * usual,
            move_weights=tuning.move_weights * (factors + [1.0] * len(settings.disturbances)),
            low=low,
            high=high,
            limit_weights=_LIMIT_WEIGHT * max(*weights, 1) * usual,
        )

    def _limits(self, actuators: Sequence[Actuator], now: Array) -> InputLimits:
        """An mv that cannot be moved is a measured disturbance. If none can, all are advised on."""
        advice = not any(actuator.available for actuator in actuators)
        low, high, max_move = now.copy(), now.copy(), np.zeros(len(now))
        left_out = []
        for index, (mv, actuator) in enumerate(zip(self.settings.mvs, actuators, strict=True)):
            if not (actuator.available or advice):
                left_out.append(str(mv))
                continue
            low[index], high[index], max_move[index] = actuator.min, actuator.max, actuator.max_move
            if max(low[index], now[index] - max_move[index]) > min(
                high[index], now[index] + max_move[index]
            ):
                raise NotReady(
                    f"it holds: no move takes {mv} from {now[index]:g} into its limits, "
                    f"{actuator.min:g} to {actuator.max:g}"
                )
        if left_out != self._left_out:
            self._left_out = left_out
            if left_out:
                self.event(f"{', '.join(left_out)} cannot be moved; going on with the other mvs")
            elif not advice:
                self.event("every mv can be moved again")
        return InputLimits(now, low, high, max_move)

    def _report(
        self,
        trajectory: Array,
        inputs: Array,
        actuators: Sequence[Actuator],
        objective: Objective,
        setpoints: Array,
    ) -> Outputs:
        settings, outputs, proposals = self.settings, {}, {}
        for mv, value, actuator in zip(settings.mvs, inputs.tolist(), actuators, strict=False):
            outputs[f"{mv}_limit"] = 0.0
            if mv not in self._left_out:
                # The optimiser keeps limits only to within its tolerance.
                proposals[str(mv)] = actuator.clamp(value)
                outputs[f"{mv}_limit"] = _active_limit(proposals[mv], actuator)
        for index, cv in enumerate(settings.cvs):
            outputs[f"{cv}_setpoint"] = float(setpoints[index])
            ahead = trajectory[:, index].tolist()
            outputs |= {f"{cv}_ahead_{k}": ahead[k - 1] for k in settings.record_ahead}
            if cv in settings.cv_min or cv in settings.cv_max:
                ahead = ahead[: len(objective.reference)]
                above, below = (
                    max(ahead) >= objective.high[index],
                    min(ahead) <= objective.low[index],
                )
                outputs[f"{cv}_limit"] = 1.0 if above else -1.0 if below else 0.0
        # An mv may be called "<cv>_setpoint", and whatever has its name is written to the plant.
        return {name: outputs[name] for name in outputs if name not in settings.mvs} | proposals


def _active_limit(value: float, actuator: Actuator) -> float:
    """±1 at min or max, ±2 at max_move, else 0."""
    spans = [span for span in (actuator.max - actuator.min, actuator.max_move) if span < math.inf]
    close = 1e-6 * min(spans, default=abs(value))
    if value >= actuator.max - close:
        return 1.0
    if value <= actuator.min + close:
        return -1.0
    move = value - actuator.readback
    return math.copysign(2, move) if abs(move) >= actuator.max_move - close else 0.0
