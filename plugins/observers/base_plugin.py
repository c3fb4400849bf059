"""What the observer plugins have in common."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np
from scipy.linalg import block_diag

from sidecut.agent.sdk import (
    Estimator,
    History,
    LabResult,
    NotReady,
    Outputs,
    Quality,
    Scan,
    State,
    Tag,
    Value,
    Window,
)

from ..common.arrays import Array
from ..common.versions import check_version
from .late_labs import LateLabRerun
from .methods.observer import Observer
from .robust_observer import DataRules, LabSample, RobustObserver
from .settings import FilterSettings, ObserverSettings, ResponseSettings, noise_root
from .systems.observability import require_observable
from .systems.system import System, override, require_known

SettingsT = TypeVar("SettingsT", bound=ObserverSettings)

VERSION = 1
DEFAULT_NOISE = 0.01  # as a share of the spread
MOST_ROWS = 200_000
"""That `lab_horizon` may span: they are held in memory and stored with the state."""
RECENT_LABS = 500


class ObserverPlugin(Estimator[SettingsT]):
    """A subclass gives the system and the observer."""

    tuning = frozenset(
        {*FilterSettings.model_fields, *ResponseSettings.model_fields} - {"labs", "initial"}
        | {"poles", "order", "switching", "training_rows"}
    )

    inputs: Mapping[str, float | Tag]
    sensors: Mapping[str, Tag]
    """Both by their names in the system; set by `create_system`, like the next three."""
    system: System
    state_units: list[str]
    time_unit: float
    """The seconds that `process_noise` refers to."""

    @abstractmethod
    def create_system(self) -> None:
        """Set the attributes above."""

    @abstractmethod
    def create_observer(self) -> Observer:
        """A new observer for `system` and `noise`."""

    def setup(self) -> None:
        settings = self.settings
        self.create_system()
        system = self.system
        initial = override("initial", settings.initial, system.names, system.initial).tolist()
        if system.clip(list(initial)) != initial:
            raise ValueError("`initial` puts a state outside the model's min and max")
        system.initial = initial
        system.spread = override("spread", settings.spread, system.names, system.spread)
        filtering = isinstance(settings, FilterSettings)
        require_known("open_loop", settings.open_loop, system.names)
        # Without a covariance, a lab result corrects nothing but what it measures.
        channels = [*self.sensors, *(settings.labs if filtering else ())]
        require_observable(system, channels, settings.open_loop)

        self._names = system.names + [f"{name}_sd" for name in system.names if filtering]
        if len(set(self._names)) < len(self._names):
            raise ValueError(f"rename a state, as outputs clash: {', '.join(self._names)}")
        max_gap = settings.max_gap or 30 * self.period
        if max_gap < 1.5 * self.period:
            raise ValueError(f"`max_gap` must be at least 1.5 scans: {1.5 * self.period:g}s")
        settling = 10 * self.period if filtering else 3 * self.response_time
        self.noise = self._measurement_noise()
        stated = settings.measurement_noise if filtering else {}
        self.rules = DataRules(
            [str(tag) for tag in self.inputs.values()],
            [str(tag) for tag in self.sensors.values()],
            self.period,
            max_gap,
            settling if settings.settling is None else settings.settling,
            settings.spike_limit,
            settings.input_timing == "present",
            {
                index
                for index, name in enumerate(self.sensors)
                if isinstance(stated, list) or name in stated
            },
        )
        # Plain text is looked up faster than a Tag.
        self._sources = [str(tag) if isinstance(tag, str) else tag for tag in self.inputs.values()]
        self.robust = RobustObserver(self.create_observer(), self.rules)
        self._late_labs = self._create_rerun() if settings.labs else None
        self.standing_doubt = ""
        """Makes the outputs uncertain for as long as it is set."""

    @property
    def response_time(self) -> float:
        """The setting or its default."""
        return getattr(self.settings, "response_time", None) or 10 * self.period

    def process_noise(self, settings: FilterSettings) -> Array:
        """G, where GᵀG is the covariance that the states gain per second."""
        defaults = DEFAULT_NOISE * self.system.spread * math.sqrt(self.time_unit / self.period)
        root = noise_root("process_noise", settings.process_noise, self.system.names, defaults)
        return root / math.sqrt(self.time_unit)

    def _measurement_noise(self) -> Array:
        settings, count = self.settings, len(self.sensors)
        defaults = DEFAULT_NOISE * self.system.channel_spread()
        given = settings.measurement_noise
        root = noise_root("measurement_noise", given, list(self.sensors), defaults[:count])
        lengths = np.linalg.norm(root, axis=0)
        if not lengths.all() or np.linalg.matrix_rank(root / lengths, tol=1e-7) < count:
            raise ValueError("`measurement_noise` must be positive definite: no sensor is exact")
        lab_noise = getattr(settings, "lab_noise", {})
        labs = override("lab_noise", lab_noise, list(settings.labs), defaults[count:])
        joined: Array = block_diag(root, np.diag(labs))
        return joined

    def _create_rerun(self) -> LateLabRerun:
        horizon = self.settings.lab_horizon or min(86400, 20_000 * self.period)
        if horizon > MOST_ROWS * self.period:
            raise ValueError(f"`lab_horizon` may span at most {MOST_ROWS:,} scans")
        spare = RobustObserver(self.create_observer(), self.rules)
        # A row takes from 0.03 to a few ms, so a rerun leaves most of each scan free.
        return LateLabRerun(
            self.robust, spare, horizon, rows_per_step=max(round(self.period * 100), 4)
        )

    def outputs(self) -> dict[str, str]:
        return dict(zip(self._names, self.state_units * 2, strict=False))

    def step(self, scan: Scan) -> Outputs:
        robust, u, y = self.robust, [], []
        # On so few items, plain loops take less time than comprehensions or `map`.
        for source in self._sources:
            u.append(scan.get(source) if isinstance(source, str) else source)
        for tag in self.rules.sensors:
            y.append(scan.get(tag))
        if self._late_labs is None:
            robust.step(scan.time, u, y)
        else:
            self._late_labs.step(scan.time, u, y)
            self._report_missed(self._late_labs.missed)
        if robust.failure:
            raise NotReady(robust.failure)
        values = zip(self._names, robust.observer.x + robust.deviations)  # noqa: B905
        if doubt := robust.doubt or self.standing_doubt:
            quality = Quality.UNCERTAIN
            return {name: Value(value, quality, doubt) for name, value in values}
        return dict(values)

    def _report_missed(self, samples: Sequence[LabSample]) -> None:
        for _, channel, value in samples:
            name = list(self.settings.labs.values())[channel - len(self.sensors)]
            self.event(
                f"the {name} result {value:g} cannot be applied: it was sampled while the "
                "observer had no estimate",
                "warning",
            )

    def channels_of(self, lab: str) -> list[int]:
        """The system's channels that a lab property measures."""
        properties = enumerate(self.settings.labs.values(), len(self.sensors))
        return [channel for channel, name in properties if name == lab]

    def memory(self) -> Window:
        return Window(labs=RECENT_LABS if self.settings.labs else 0)

    def start(self, history: History) -> None:
        """Catch up with results that came or were taken back while the agent was down."""
        if self._late_labs is None:
            return
        for channel, name in enumerate(self.settings.labs.values(), len(self.sensors)):
            results = [lab for lab in history.labs if lab.property == name]
            known_from = results[0].sampled_at if len(results) >= RECENT_LABS else -math.inf
            values: dict[float, float | None] = {
                sample.time: None
                for sample in self._late_labs.samples
                if sample.channel == channel and sample.time >= known_from
            }
            values.update({lab.sampled_at: lab.value for lab in results if not lab.censored})
            for time, value in values.items():
                if self._late_labs.reaches(time):
                    self._late_labs.put(time, channel, value)

    def on_lab(self, result: LabResult, history: History) -> None:
        channels = self.channels_of(result.property)
        if self._late_labs is None or not channels:
            return
        title = f"the {result.property} result {result.censored}{result.value:g}"
        if result.censored:
            if result.accepted:
                self.event(f"{title} is not used: it is a limit, not a value")
        elif not self._late_labs.reaches(result.sampled_at):
            self.event(
                f"{title} cannot be {'applied' if result.accepted else 'undone'}: it was sampled "
                "before the observer started, or longer ago than lab_horizon",
                "warning",
            )
        else:
            value = result.value if result.accepted else None
            for channel in channels:
                self._late_labs.put(result.sampled_at, channel, value)

    def state(self) -> State:
        return {
            "version": VERSION,
            "layout": self._layout(),
            "tracker": self.robust.state(),
            "journal": self._late_labs and self._late_labs.state(),
        }

    def restore(self, state: State) -> None:
        check_version(state, VERSION, "state")
        # The model's file can change while agent.toml stays the same.
        if state["layout"] != self._layout():
            self.event("the stored estimate is for another model; starting afresh", "warning")
            return
        self.robust.restore(state["tracker"])
        if self._late_labs is not None:
            self._late_labs.restore(state["journal"])

    def _layout(self) -> list[list[str]]:
        parts = self.system.names, self.state_units, self.inputs, self.sensors, self.settings.labs
        return [list(part) for part in parts]
