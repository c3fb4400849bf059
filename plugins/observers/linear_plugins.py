"""The `kalman` and `luenberger` plugins."""

import cmath
from collections.abc import Sequence
from typing import Annotated, Literal, Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from sidecut.agent.sdk import Settings, Tag

from ..common.arrays import Array
from .base_plugin import DEFAULT_NOISE, ObserverPlugin
from .methods.filters import KalmanFilter
from .methods.observer import Observer
from .methods.placement import LuenbergerObserver
from .settings import FilterSettings, Matrix, ObserverSettings, PositiveDuration, ResponseSettings
from .systems.linear_system import LinearSystem
from .systems.system import SECONDS, require_known


class LinearModel(Settings):
    A: Annotated[Matrix, Field(min_length=1, max_length=200)]
    """x' = A x + B u, or x(k+1) = A x(k) + B u(k) if there is a `sample_time`. A list of rows."""
    B: Matrix | None = None
    """A column for each of `inputs`."""
    C: Matrix
    """y = C x + D u, with a row for each of `measured`."""
    D: Matrix | None = None
    """Default: zeros."""
    states: list[Annotated[str, Field(min_length=1)]] | None = None
    """The names of the states, and so of the outputs. Default: x1, x2, ..."""
    time_unit: Literal["s", "min", "h", "d"] | None = None
    """What the rates of a continuous model are per."""
    sample_time: PositiveDuration | None = None
    """The step of a discrete model."""
    operating_point: dict[str, float] = Field(default_factory=dict)
    """For states and tags, the values that x, u and y are deviations from. Default: 0."""

    @model_validator(mode="after")
    def _one_kind_of_time(self) -> Self:
        if (self.time_unit is None) == (self.sample_time is None):
            raise ValueError(
                'give either time_unit (such as "min") for continuous matrices, '
                'or sample_time (such as "30s") for discrete ones'
            )
        return self


class LinearSettings(ObserverSettings):
    model: LinearModel
    """The state-space matrices."""
    inputs: list[Tag] = Field(default_factory=list)
    """The tags that make up u."""
    measured: Annotated[list[Tag], Field(min_length=1)]
    """The tags that make up y."""


class KalmanSettings(FilterSettings, LinearSettings):
    pass


class LuenbergerSettings(ResponseSettings, LinearSettings):
    poles: list[float | tuple[float, float]] = Field(default_factory=list)
    """The poles of the error, in place of `response_time`; [a, b] is the pair a ± bi.

    They are per `time_unit`, or in the z-plane for a discrete model.
    """


SettingsT = TypeVar("SettingsT", bound=LinearSettings)


class LinearPlugin(ObserverPlugin[SettingsT]):
    """An observer on matrices from agent.toml."""

    system: LinearSystem

    def create_system(self) -> None:
        settings, model = self.settings, self.settings.model
        names = model.states or [f"x{index + 1}" for index in range(len(model.A))]
        inputs, measured = settings.inputs, settings.measured
        for key, listed in (("model.states", names), ("inputs", inputs), ("measured", measured)):
            if len(set(listed)) < len(listed):
                raise ValueError(f"`{key}` has a name twice")
        if inputs and model.B is None and model.D is None:
            raise ValueError("there are `inputs`, so the model needs B")
        if model.sample_time and model.sample_time > self.period * 1.001:
            raise ValueError(
                f"the scan ({self.period:g}s) is shorter than the model's sample_time: "
                "use a slower scan or continuous matrices"
            )
        a = _matrix("A", model.A, names, names)
        b = _matrix("B", model.B, names, inputs)
        c = _matrix("C", model.C, measured, names)
        d = _matrix("D", model.D, measured, inputs)
        point = model.operating_point
        require_known("model.operating_point", point, [*names, *inputs, *measured])
        require_known("labs", settings.labs, names)
        x0, u0, y0 = (
            [point.get(name, 0.0) for name in group]
            for group in (names, inputs, [*measured, *settings.labs])
        )
        for row, tag in enumerate(measured):
            if tag not in point:
                y0[row] = float(c[row] @ x0 + d[row] @ u0)
        self.time_unit = model.sample_time or SECONDS[model.time_unit or "s"]
        per_second = 1 if model.sample_time else 1 / self.time_unit
        sampled = np.eye(len(names))[[names.index(name) for name in settings.labs]]
        self.system = LinearSystem(
            a * per_second,
            b * per_second,
            np.vstack([c, sampled]),
            np.vstack([d, np.zeros((len(sampled), len(inputs)))]),
            sample_time=model.sample_time,
            operating_point=(x0, u0, y0),
        )
        self.system.names = names
        self.system.spread *= self._noise_ratio()
        self.inputs = {tag: tag for tag in inputs}
        self.sensors = {tag: tag for tag in measured}
        self.state_units = [self.units.get(settings.labs.get(name, name), "") for name in names]
        with np.errstate(all="ignore"):
            if not np.abs(self.system.over(self.period)[0]).max() < 1e30:
                raise ValueError("the model explodes within one scan: check A and its unit of time")

    def _noise_ratio(self) -> float:
        """Matrices say nothing of the size of things, so a stated noise sets the default scale."""
        given, measured = self.settings.measurement_noise, self.settings.measured
        if not isinstance(given, dict):
            rows = enumerate(zip(measured, given, strict=False))
            given = {tag: abs(row[i]) ** 0.5 for i, (tag, row) in rows if any(row[i : i + 1])}
        assumed = DEFAULT_NOISE * self.system.channel_spread()
        ratios = [given[tag] / assumed[i] for i, tag in enumerate(measured) if tag in given]
        return float(np.exp(np.log(ratios).mean())) if ratios else 1.0


def _matrix(key: str, given: Matrix | None, rows: Sequence[str], columns: Sequence[str]) -> Array:
    if given is None:
        return np.zeros((len(rows), len(columns)))
    if len(given) != len(rows) or any(len(row) != len(columns) for row in given):
        raise ValueError(
            f"model.{key} must be {len(rows)} × {len(columns)}: a row for each of "
            f"{', '.join(rows)}, and a column for each of {', '.join(columns) or '`inputs`'}"
        )
    return np.array(given, dtype=float)


class Kalman(LinearPlugin[KalmanSettings]):
    """The Kalman filter on a linear model.

    Outputs: each state, and its standard deviation as `<state>_sd`.
    """

    def create_observer(self) -> Observer:
        return KalmanFilter(self.system, self.noise, self.process_noise(self.settings))


class Luenberger(LinearPlugin[LuenbergerSettings]):
    """The Luenberger observer on a linear model, tuned by its poles. Outputs: each state."""

    @property
    def response_time(self) -> float:
        poles = self._poles()
        return -1 / max(pole.real for pole in poles) if poles else super().response_time

    def create_observer(self) -> Observer:
        poles, states = self._poles(), len(self.system.names)
        if poles and self.settings.response_time:
            raise ValueError("give either `poles` or `response_time`")
        if poles and not states - len(self.settings.open_loop) <= len(poles) <= states:
            raise ValueError(
                f"`poles` has {len(poles)} poles for {states} states ([a, b] counts as two)"
            )
        observer = LuenbergerObserver(self.system, self.noise, self.response_time, poles)
        # A placement that fails should do so at `sidecut check`.
        observer.gain(self.period, tuple(range(len(self.sensors))))
        return observer

    def _poles(self) -> list[complex]:
        """Per second."""
        poles, discrete = [], bool(self.settings.model.sample_time)
        for given in self.settings.poles:
            pole = complex(*given) if isinstance(given, tuple) else complex(given)
            if discrete and pole.real < 0 and not pole.imag:
                raise ValueError(f"the pole {given} would make the estimate ring: use 0 to 1")
            rate = (cmath.log(pole or 1e-12) if discrete else pole) / self.time_unit
            if rate.real >= 0:
                rule = "lie inside the unit circle" if discrete else "have a negative real part"
                raise ValueError(f"the pole {given} is not stable: it must {rule}")
            poles += [rate, rate.conjugate()] if isinstance(given, tuple) else [rate]
        return poles
