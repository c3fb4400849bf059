"""The `ets` plugin."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from sidecut.agent.sdk import (
    Estimator,
    History,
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
from ..common.grid import on_grid
from ..common.lags import lagged
from ..common.recent_rows import RecentRows
from .clustering import Clustering
from .criteria import Criterion
from .evolving import EvolvingModel, Options

MAX_LAG = 2000
MAX_REGRESSORS = 60
_HISTORY_ROWS = 20_000
_WARM_UP_ROWS = 50
"""Run at a start, beyond the lags, so that predictions can stand in for a missing target."""
_BRIDGED = 3  # the most skipped scans that are filled in by interpolation

Lags = Annotated[list[Annotated[int, Field(ge=0, le=MAX_LAG, strict=True)]], Field(min_length=1)]


class EtsSettings(Settings):
    target: Tag | Annotated[list[Tag], Field(min_length=1)]
    """The tag to predict. With a list, each prediction is an output under its target's name."""
    regressors: Annotated[dict[Tag, Lags], Field(min_length=1)]
    """Each tag with its lags in scans; 0 is this scan. A target's own lags start at 1."""
    criterion: Criterion = Options.criterion
    """When a sample may found or move a rule: "A" to "G", or the "simplified" algorithm."""
    least_squares: Literal["global", "local"] = "global"
    """"global" fits all rules together and predicts better; "local" rules are easier to read."""
    radius: Annotated[float, Field(ge=0.1, le=10)] = Options.radius
    """The reach of a rule at the start, in standard deviations of each regressor."""
    adaptive_radii: bool = Options.adaptive_radii
    """Whether centres and radii are adjusted to lower the error."""
    first_rules: Literal["one"] | Clustering = "one"
    """Start from one rule, or from this clustering of the history."""
    max_rules: Annotated[int, Field(ge=1, le=200)] = Options.max_rules
    """The most rules. It also keeps to 600 parameters, and to five samples a parameter."""
    tolerance: Annotated[float, Field(ge=0, le=1)] = Options.tolerance
    """No rule is added while the recent error is below this part of the target's deviation."""
    forgetting: Annotated[float, Field(ge=0.9, le=1)] = Options.forgetting
    """1 never forgets. It remembers about 1 / (1 − forgetting) samples for each parameter."""

    @property
    def targets(self) -> list[Tag]:
        return self.target if isinstance(self.target, list) else [self.target]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(set(self.targets)) < len(self.targets):
            raise ValueError("target names a tag twice")
        if isinstance(self.target, list) and "rules" in self.target:
            raise ValueError('a target in a list cannot be called "rules": that output is taken')
        for tag, lags in self.regressors.items():
            if len(set(lags)) < len(lags):
                raise ValueError(f"regressors: {tag} has a lag twice")
            if tag in self.targets and 0 in lags:
                raise ValueError(f"regressors: lag 0 of {tag} is what is predicted; start at 1")
        count = sum(map(len, self.regressors.values()))
        if count > MAX_REGRESSORS:
            raise ValueError(f"regressors has {count} lags in all; the limit is {MAX_REGRESSORS}")
        return self


class Ets(Estimator[EtsSettings]):
    """An evolving Takagi-Sugeno model that learns while it predicts.

    `value` is the prediction of this scan's target from the regressors, made before the target
    is learned. While the target is missing the model is frozen and goes on predicting. `rules`
    is the number of rules, and `sidecut train` prints them.
    """

    tuning = frozenset({"max_rules", "tolerance", "forgetting"})

    def setup(self) -> None:
        settings = self.settings
        self._targets = len(settings.targets)
        self._tags = list(dict.fromkeys([*settings.targets, *settings.regressors]))
        pairs = [(tag, lag) for tag, lags in settings.regressors.items() for lag in lags]
        self._terms = np.array([(self._tags.index(tag), lag) for tag, lag in pairs])
        self._names = list(settings.target) if isinstance(settings.target, list) else ["value"]
        self._options = Options(
            settings.criterion,
            settings.least_squares == "local",
            settings.radius,
            settings.adaptive_radii,
            settings.max_rules,
            settings.tolerance,
            settings.forgetting,
        )
        self.model = EvolvingModel(len(self._terms), self._targets, self._options)
        self._learned_until = -math.inf
        # The latest rows twice: good values only, and with stand-ins where there is none.
        self._depth = int(self._terms[:, 1].max()) + 1
        self._recent = RecentRows(np.full((2, self._depth, len(self._tags)), np.nan), self.period)

    def outputs(self) -> dict[str, str]:
        units = [self.units.get(tag, "") for tag in self.settings.targets]
        return {**dict(zip(self._names, units, strict=True)), "rules": ""}

    def memory(self) -> Window:
        return Window(rows=_HISTORY_ROWS, resolution=self.period / 2)

    def training(self) -> Window:
        return self.memory()

    def start(self, history: History) -> None:
        self._learn_history(history)
        rows = self._spaced(history)
        for row in rows[rows[:, -1] > self._recent.time][-2 * self._depth - _WARM_UP_ROWS :]:
            self._advance(float(row[-1]), row[:-1], row[:-1])

    def step(self, scan: Scan) -> Outputs:
        readings = [scan.reading(tag) for tag in self._tags]
        for tag in self.settings.regressors:
            scan.get(tag)  # passes a doubt about the tag on to the outputs
        good = np.array([r.value if r.quality is Quality.GOOD else np.nan for r in readings])
        usable = np.array([np.nan if r.quality is Quality.BAD else r.value for r in readings])
        measured, x, prediction = self._advance(scan.time, good, usable)
        if np.isnan(x).any():
            column, lag = self._terms[np.argmax(np.isnan(x))]
            cause = f": {readings[column].reason}" if readings[column].reason else ""
            raise NotReady(f"there is no value of {self._tags[column]} at lag {lag}{cause}")
        doubt = ""
        if self.model.moments.count <= 2 * len(x):
            doubt = f"it has learned only {self.model.moments.count} samples"
        elif np.isnan(measured).any():
            column, lag = self._terms[np.argmax(np.isnan(measured))]
            doubt = f"{self._tags[column]} at lag {lag} is not a good measurement"
        elif self.model.is_far(x):
            doubt = "the regressors are far outside what it has learned"
        self.model.learn(measured, good[: self._targets])
        self._learned_until = scan.time
        if np.isnan(prediction).any():
            raise NotReady("it has not yet seen the target together with all its regressors")
        quality = Quality.UNCERTAIN if doubt else Quality.GOOD
        values = [Value(float(value), quality, doubt) for value in prediction]
        return {**dict(zip(self._names, values, strict=True)), "rules": len(self.model)}

    def train(self, history: History, current: State | None) -> Trained:
        self.setup()
        errors = self._learn_history(history)
        needed = 5 * (len(self._terms) + 1)
        if self.model.moments.count < needed:
            raise NotReady(
                f"the history has {self.model.moments.count} samples, one scan apart, with the "
                f"target and all its regressors; training needs {needed}"
            )
        names = [
            f"{self._tags[column]}[-{lag}]".removesuffix("[-0]") for column, lag in self._terms
        ]
        rules = self.model.rules.describe(names, self.settings.targets)
        rows: list[dict[str, float | str]] = [
            {"rule": number, "if": premise, "then": consequent}
            for number, (premise, consequent) in enumerate(rules, 1)
        ]
        scores = {"rules": float(len(rules)), "samples": float(self.model.moments.count)}
        rmse = np.sqrt(np.mean(errors[len(errors) // 2 :] ** 2, axis=0))
        scores |= {f"rmse_{n}": float(e) for n, e in zip(self.settings.targets, rmse, strict=True)}
        reason = "the RMSE is of the newer samples, each predicted before it was learned"
        return Trained(self._stored(), reason=reason, scores=scores, tables={"Rules": rows})

    def adopt(self, model: State) -> None:
        self.model = EvolvingModel.from_stored(model["model"], self._options)
        self._learned_until = model["until"]

    def state(self) -> State:
        return {**self._stored(), "recent": self._recent.rows.copy(), "time": self._recent.time}

    def restore(self, state: State) -> None:
        # A model trained while the agent was stopped is the newer one.
        if state["until"] >= self._learned_until:
            self.adopt(state)
        self._recent.rows, self._recent.time = state["recent"], state["time"]

    def _stored(self) -> State:
        return {"model": self.model.stored(), "until": self._learned_until}

    def _spaced(self, history: History) -> Array:
        """The tags and then the time, one row a scan, with a row of NaN for each gap."""
        stamped = np.column_stack([history.matrix(self._tags), history.times])
        # Backwards, so that the grid ends on the newest row.
        return on_grid(-history.times[::-1], stamped[::-1], self.period)[::-1]

    def _learn_history(self, history: History) -> Array:
        """Learn the rows that are new to the model. Returns the errors of its predictions."""
        table = self._spaced(history)
        x, y = lagged(table, self._terms), table[:, : self._targets]
        # No lag may reach across a gap.
        gaps = np.cumsum(np.isnan(table[:, -1:]), axis=0, dtype=np.float64)
        whole = lagged(gaps, [(0, int(self._terms[:, 1].max()))])[:, 0] == gaps[:, 0]
        new = whole & np.isfinite(np.hstack([x, y])).all(1) & (table[:, -1] > self._learned_until)
        x, y = x[new], y[new]
        first_rules = self.settings.first_rules
        if first_rules != "one" and not len(self.model) and len(x) >= 4 * x.shape[1]:
            half = len(x) // 2
            self.model.seed(x[:half], y[:half], first_rules)
            x, y = x[half:], y[half:]
        errors: Array = np.empty_like(y)
        for row in range(len(x)):
            errors[row] = self.model.predict(x[row]) - y[row]
            self.model.learn(x[row], y[row])
        if len(x):
            self._learned_until = float(history.times[-1])
        return errors

    def _advance(self, time: float, good: Array, usable: Array) -> tuple[Array, Array, Array]:
        """Add a row. Returns the good regressors, those with stand-ins, and the prediction."""
        recent, depth = self._recent, self._depth
        scans = max(1, recent.advance(time, depth + _BRIDGED + 1))
        rows = np.full((2, scans, len(good)), np.nan)
        if 1 < scans <= _BRIDGED + 1:
            rows[1] = np.linspace(recent.rows[1, -1], usable, scans + 1)[1:]
        rows[:, -1] = good, usable
        recent.append(rows, depth)
        measured, x = lagged(recent.rows, self._terms, depth - 1)[:, 0]
        prediction = self.model.predict(x)
        targets = recent.rows[1, -1, : self._targets]
        np.copyto(targets, prediction, where=np.isnan(targets))
        return measured, x, prediction
