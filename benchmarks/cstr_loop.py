"""The simulated CSTR in closed loop: plant tests, scenarios and the controllers to compare."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sidecut.agent.sdk import History
from sidecut.agent.sdk.testing import Bench
from sidecut.plugins.common.arrays import Array
from sidecut.plugins.control.fuzzy_gpc_plugin import FuzzyGpc
from sidecut.simulators import cstr
from sidecut.simulators.numerics import held_levels, integrate

LIMITS = {"F": (*cstr.FLOW_LIMITS, 2.0), "QK": (*cstr.DUTY_LIMITS, 1000.0)}
LOW, HIGH, MAX_MOVE = np.array(list(LIMITS.values())).T
SETTINGS = {"cvs": ["T"], "setpoints": ["reference"], "mvs": ["F", "QK"]}

Control: TypeAlias = Callable[[float, float, Array], Array]
"""From the measured T, the reference and the present (F, QK) to the next (F, QK)."""


class Design(NamedTuple):
    """A plant test: the ranges of F and QK, and of the samples that a level is held."""

    flows: tuple[float, float] = cstr.FLOW_LIMITS
    duties: tuple[float, float] = cstr.DUTY_LIMITS
    holds: tuple[int, int] = (5, 40)
    binary: bool = False
    feed_temperatures: tuple[float, float] = (cstr.FEED_TEMPERATURE, cstr.FEED_TEMPERATURE)


DESIGNS = {
    "full range": Design(),
    "part of the range": Design((5, 30), (-6000, 0), (10, 60)),
    "short holds": Design(holds=(2, 10)),
    "long holds": Design(holds=(40, 120)),
    "two levels": Design((8, 28), (-5000, -200), (4, 30), binary=True),
    "unmeasured upsets": Design(feed_temperatures=(101, 109)),
    "narrow": Design((9, 20), (-3000, 0), (5, 30)),
}


def plant_test(
    seed: int, design: Design = DESIGNS["full range"], *, readback: bool = False
) -> History:
    """3,000 samples. A row holds the input to come or, with `readback`, the one that has acted."""
    random, plant, rows = np.random.default_rng([seed, 1]), cstr.Cstr(1000 + seed), []
    ranges = np.array([design.flows, design.duties])
    inputs = np.column_stack([held_levels(random, 3000, tuple(r), design.holds) for r in ranges])
    if design.binary:
        inputs = np.where(inputs > ranges.mean(axis=1), ranges[:, 1], ranges[:, 0])
    feeds = held_levels(random, 3000, design.feed_temperatures, (60, 200))
    for (flow, duty), feed in zip(inputs.tolist(), feeds.tolist(), strict=True):
        rows.append([plant.measure(), *((plant.flow, plant.duty) if readback else (flow, duty))])
        plant.flow, plant.duty, plant.feed_temperature = flow, duty, feed
        plant.step()
    times = cstr.PERIOD * np.arange(3000)
    return History(times[-1], times, dict(zip(["T", "F", "QK"], np.array(rows).T, strict=True)))


def steps(changes: Mapping[int, float], count: int = 600) -> Array:
    """A signal from the samples at which it changes."""
    return np.array(list(changes.values()))[
        np.searchsorted(list(changes), range(count), "right") - 1
    ]


@dataclass(frozen=True)
class Scenario:
    """Signals over the samples; a number is a constant."""

    reference: Array
    feed_temperature: Array | float = cstr.FEED_TEMPERATURE
    feed_concentration: Array | float = cstr.FEED_CONCENTRATION
    jacket_heat: Array | float = 0.0
    """kJ/h that reach the jacket besides QK."""
    cooling: Array | float = 1.0
    """The part of QK that a fouled cooler still delivers."""
    wall: Array | float = 1.0
    """The part of the heat transfer between reactor and jacket that fouling leaves."""
    noise: float = 0.1
    start: Array = field(default_factory=lambda: np.array(cstr.STEADY_STATE))


SCORED = Scenario(
    steps({0: 114.2, 20: 110, 120: 102, 220: 108, 320: 114, 420: 100, 520: 112}),
    steps({0: 104.9, 70: 109.9, 170: 104.9, 260: 99.9, 295: 104.9}),
    steps({0: 5.1, 370: 4.6, 470: 5.1, 560: 5.6}),
)


def random_scenario(seed: int, count: int = 600) -> Scenario:
    """Other references and upsets of about the same size."""
    random = np.random.default_rng([seed, 5])
    reference = held_levels(random, count, (98, 115), (60, 120))
    feed = np.round(held_levels(random, count, (-1.3, 1.3), (40, 120))) * random.uniform(3, 5)
    strength = 0.5 * np.round(held_levels(random, count, (-1, 1), (80, 150)))
    reference[:20], feed[:40], strength[:40] = 114.2, 0, 0
    return Scenario(reference, cstr.FEED_TEMPERATURE + feed, cstr.FEED_CONCENTRATION + strength)


class Run(NamedTuple):
    temperatures: Array
    inputs: Array
    iae: float
    """In K·min, of the true temperature at the end of each sample against its reference."""
    cpu: float
    """Seconds a step, in the controller alone."""


def run(control: Control, scenario: Scenario, seed: int) -> Run:
    random, state, cpu = np.random.default_rng([seed, 3]), scenario.start, 0.0
    inputs, temperatures, applied = np.array([cstr.FLOW, cstr.DUTY]), [], []
    signals = np.broadcast_arrays(
        scenario.reference,
        scenario.feed_temperature,
        scenario.feed_concentration,
        scenario.jacket_heat,
        scenario.cooling,
        scenario.wall,
    )
    for reference, feed, strength, heat, cooling, wall in np.column_stack(signals).tolist():
        measured = float(state[2] + scenario.noise * random.standard_normal())
        started = time.process_time()
        wanted = control(measured, reference, inputs)
        cpu += time.process_time() - started
        inputs = np.clip(np.clip(wanted, inputs - MAX_MOVE, inputs + MAX_MOVE), LOW, HIGH)
        state = advance(state, inputs[0], cooling * inputs[1] + heat, feed, strength, wall=wall)
        temperatures.append(state[2])
        applied.append(inputs)
    iae = abs(temperatures - scenario.reference).sum() * cstr.PERIOD / 60
    return Run(np.array(temperatures), np.array(applied), float(iae), cpu / len(applied))


def advance(state: Array, *inputs: float, wall: float = 1.0) -> Array:
    """One sample on, for F, QK and, if given, T0 and cA0."""
    # What the wall no longer passes, per kelvin and hour, stays in the reactor.
    kept = (1 - wall) * 4032 * 0.215 * np.array([0, 0, 1 / (0.9342 * 3.01 * 10.01), -1 / 10])
    return integrate(
        lambda x: cstr.rates(x, *inputs) + kept * (x[2] - x[3]), state, cstr.PERIOD / 3600, 5 / 3600
    )


def pi() -> Control:
    """A tuned PI on QK: gain 2460, reset time 135 s, back-calculation in 56 s."""
    integral = cstr.DUTY

    def control(measured: float, reference: float, inputs: Array) -> Array:
        nonlocal integral
        error = reference - measured
        wanted = integral + 2460 * error
        duty = np.clip(
            np.clip(wanted, inputs[1] - MAX_MOVE[1], inputs[1] + MAX_MOVE[1]), LOW[1], HIGH[1]
        )
        integral += cstr.PERIOD * (2460 * error / 135 + (duty - wanted) / 56)
        return np.array([inputs[0], duty])

    return control


class PluginControl:
    """A controller plugin on the bench, with a trained model if it needs one."""

    def __init__(
        self, model: dict[str, Any] | None, kind: type = FuzzyGpc, **settings: Any
    ) -> None:
        self.bench = Bench(kind, SETTINGS | settings, period=cstr.PERIOD, limits=LIMITS)
        if model is not None:
            self.bench.plugin.adopt(model)

    def __call__(self, measured: float, reference: float, inputs: Array) -> Array:
        flow, duty = inputs.tolist()
        self.bench.step({"T": measured, "reference": reference, "F": flow, "QK": duty})
        return np.array([self.bench.applied.get("F", flow), self.bench.applied.get("QK", duty)])


def trained(history: History, kind: type = FuzzyGpc) -> dict[str, Any]:
    result = Bench(kind, SETTINGS, period=cstr.PERIOD, history=history).train()
    if not result.promote:
        raise RuntimeError(result.reason)
    return result.model


def linearised(mvs: list[str]) -> dict[str, Any]:
    """Settings for `gpc`: the true equations, linearised at the usual steady state."""
    point = np.array([*cstr.STEADY_STATE, cstr.FLOW, cstr.DUTY])
    nudges = 1e-5 * np.diag(abs(point))
    ends = [advance(p[:4], *p[4:]) for p in np.vstack([point + nudges, point - nudges])]
    slopes = (np.array(ends[:6]) - ends[6:]).T / (2 * nudges.diagonal())
    b = slopes[:, [4 + list(LIMITS).index(mv) for mv in mvs]]
    matrices = {"a": slopes[:, :4].tolist(), "b": b.tolist(), "c": [[0, 0, 1, 0]]}
    # As tight as the tuning of an identified model, so that only the models differ.
    tight = {"move_weights": dict.fromkeys(mvs, 0.04), "observer_speed": 3}
    return {"mvs": mvs, "state_space": matrices, **tight}
