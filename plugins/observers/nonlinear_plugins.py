"""The `ekf`, `high_gain`, `sliding_mode` and `geometric` plugins."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, TypeVar

import numpy as np
from pydantic import Field, PositiveFloat, field_validator

from sidecut.agent.sdk import History, NotReady, State, Tag, Trained, Window, load_class

from ..common.errors import TooLittleData
from ..common.versions import check_version
from .base_plugin import RECENT_LABS, VERSION, ObserverPlugin
from .hybrid import FEWEST_ROWS, CurveFitter
from .methods.filters import ExtendedKalmanFilter, HighGainObserver
from .methods.observer import Observer
from .methods.placement import GeometricObserver, SlidingModeObserver
from .model import Model
from .robust_observer import LabSample
from .settings import FilterSettings, ObserverSettings, ResponseSettings
from .systems.curve import Curve
from .systems.nonlinear_system import NonlinearSystem
from .systems.system import override


class NonlinearSettings(ObserverSettings):
    model: str
    """The process model, as "file.py:Class" or "module:Class"."""
    inputs: dict[str, float | Tag] = Field(default_factory=dict)
    """A tag or a number for each input of the model, and for any of its parameters.

    Here and in `measured`, a list will do where the tags have the model's names.
    """
    measured: Annotated[dict[str, Tag], Field(min_length=1)]
    """The tag for each state or measurement of the model that has a sensor."""
    estimate: list[str] = Field(default_factory=list)
    """Parameters and inputs of the model that are unknown, and are estimated as further states."""
    training_rows: Annotated[int, Field(ge=FEWEST_ROWS, le=200_000)] = 5000
    """How many of the newest scans the learned parameters of a hybrid model are trained on."""

    @field_validator("inputs", "measured", mode="before")
    @classmethod
    def _same_names(cls, given: object) -> object:
        if isinstance(given, list) and all(isinstance(name, str) for name in given):
            return {name: name for name in given}
        return given


class EkfSettings(FilterSettings, NonlinearSettings):
    pass


class HighGainSettings(ResponseSettings, NonlinearSettings):
    pass


class GeometricSettings(ResponseSettings, NonlinearSettings):
    order: Annotated[int, Field(ge=1)] | None = None
    """How many states one measurement may correct. Default: as many as its noise allows."""


class SlidingModeSettings(GeometricSettings):
    switching: dict[str, PositiveFloat] = Field(default_factory=dict)
    """For each of `measured`, the largest error of the model in one scan that is switched away.

    Default: three standard deviations of its noise.
    """


SettingsT = TypeVar("SettingsT", bound=NonlinearSettings)


class NonlinearPlugin(ObserverPlugin[SettingsT]):
    """An observer on a user's model, whose learned parameters it trains."""

    system: NonlinearSystem

    def create_system(self) -> None:
        self._kind = load_class(self.settings.model, self.folder, Model)  # type: ignore[type-abstract]
        self.inputs, self.sensors = self.settings.inputs, self.settings.measured
        self.system = self._new_system({})
        self.state_units, self.time_unit = self.system.units, self.system.seconds

    def _new_system(self, fit: Mapping[str, Curve]) -> NonlinearSystem:
        channels = [*self.sensors, *self.settings.labs]
        return NonlinearSystem(self._kind, list(self.inputs), channels, self.settings.estimate, fit)

    def setup(self) -> None:
        super().setup()
        if self.system.learned:
            self.standing_doubt = f"{', '.join(self.system.learned)} has not been trained yet"

    def training(self) -> Window | None:
        if not self.system.learned:
            return None
        return Window(rows=self.settings.training_rows, labs=RECENT_LABS, resolution=self.period)

    def train(self, history: History, current: State | None) -> Trained:
        if len(history.times) < FEWEST_ROWS:
            raise NotReady(f"training needs {FEWEST_ROWS} rows and has {len(history.times)}")
        fitter = self._fitter(history)
        try:
            curves = fitter.fit()
        except TooLittleData as error:
            raise NotReady(str(error)) from error
        try:
            former = self._curves(current) if current else None
        except ValueError:
            former = None
        new, old = fitter.score(curves), fitter.score(former or {})
        if not math.isfinite(min(new, old)):
            raise NotReady("the last quarter of the history has no usable rows to test on")
        rival = "the typical values" if former is None else "the current model"
        reason = f"held-out error {new:.3g} against {old:.3g} with {rival}"
        if former is None and new >= old:
            curves, reason = {}, f"{reason}, which stay in use"
        stored = {
            name: {"low": curve.low, "high": curve.high, "weights": curve.weights}
            for name, curve in curves.items()
        }
        scores = {"held_out_error": new, "former_held_out_error": old}
        return Trained(
            {"version": VERSION, "learned": self._declarations(), "curves": stored},
            promote=former is None or new < old,
            reason=reason,
            scores={name: score for name, score in scores.items() if math.isfinite(score)},
            tables=self._tables(curves),
        )

    def _fitter(self, history: History) -> CurveFitter:
        def create(fit: Mapping[str, Curve]) -> NonlinearSystem:
            system, states = self._new_system(fit), len(self.system.names)
            system.initial[:states] = self.system.initial
            system.spread = np.concatenate([self.system.spread, system.spread[states:]])
            return system

        inputs = np.empty((len(history.times), len(self.inputs)))
        for index, tag in enumerate(self.inputs.values()):
            inputs[:, index] = history.matrix([tag])[:, 0] if isinstance(tag, str) else tag
        samples = [
            LabSample(lab.sampled_at, channel, lab.value)
            for lab in history.labs
            for channel in self.channels_of(lab.property)
            if not lab.censored
        ]
        # Imported history can be coarser than the scan, without being all gaps.
        spacing = float(np.median(np.diff(history.times)))
        # An untrained model may well not explain the readings, which is no reason to drop them.
        rules = replace(self.rules, max_gap=max(self.rules.max_gap, 3 * spacing), judged=())
        settings = self.settings if isinstance(self.settings, FilterSettings) else FilterSettings()
        readings = history.matrix(list(self.sensors.values()))
        process_noise = self.process_noise(settings)
        return CurveFitter(
            create, self.noise, process_noise, rules, history.times, inputs, readings, samples
        )

    def _tables(self, curves: Mapping[str, Curve]) -> dict[str, list[dict[str, float | str]]]:
        """Each curve along each of its arguments, with the others in the middle of their range."""
        tables: dict[str, list[dict[str, float | str]]] = {}
        for name, curve in curves.items():
            learned = self.system.learned[name]
            for index, argument in enumerate(learned.of):
                point, rows = (np.add(curve.low, curve.high) / 2).tolist(), []
                for value in np.linspace(curve.low[index], curve.high[index], 5).tolist():
                    point[index] = value
                    total = learned + np.dot(curve.weights, curve.terms(tuple(point)))
                    total = min(max(total, learned.min), learned.max)
                    rows.append({argument: value, name: float(total)})
                tables[f"{name} against {argument}"] = rows
        return tables

    def adopt(self, model: State) -> None:
        self.system.use(self._curves(model))
        self.standing_doubt = ""

    def _declarations(self) -> dict[str, list[float | str]]:
        return {name: [float(value), *value.of] for name, value in self.system.learned.items()}

    def _curves(self, model: State) -> dict[str, Curve]:
        check_version(model, VERSION, "model")
        if model["learned"] != self._declarations():
            raise ValueError("it was trained for other learned parameters: train again")
        return {
            name: Curve(c["low"], c["high"], c["weights"]) for name, c in model["curves"].items()
        }


class Ekf(NonlinearPlugin[EkfSettings]):
    """The extended Kalman filter on a model written in Python.

    Outputs: each state and each of `estimate`, and their standard deviations as `<name>_sd`.
    """

    def create_observer(self) -> Observer:
        process_noise = self.process_noise(self.settings)
        return ExtendedKalmanFilter(self.system, self.noise, process_noise, self.period)


class HighGain(NonlinearPlugin[HighGainSettings]):
    """A high-gain observer on a model written in Python, tuned by its response time alone.

    Outputs: each state and each of `estimate`.
    """

    def create_observer(self) -> Observer:
        return HighGainObserver(self.system, self.noise, self.response_time)


class Geometric(NonlinearPlugin[GeometricSettings]):
    """A geometric observer: it corrects what the sensors see well and simulates the rest.

    Outputs: each state and each of `estimate`.
    """

    def create_observer(self) -> Observer:
        return GeometricObserver(self.system, self.noise, self.response_time, self.settings.order)


class SlidingMode(NonlinearPlugin[SlidingModeSettings]):
    """A sliding-mode observer: it holds to the readings despite bounded errors of the model.

    Outputs: each state and each of `estimate`.
    """

    def create_observer(self) -> Observer:
        defaults = 3 * np.linalg.norm(self.noise, axis=0)[: len(self.sensors)]
        switching = override("switching", self.settings.switching, list(self.sensors), defaults)
        return SlidingModeObserver(
            self.system, self.noise, self.response_time, switching, self.settings.order
        )
