import math
from functools import cache

import numpy as np
import pytest
from scipy.linalg import expm

from sidecut.agent.sdk import Quality
from sidecut.agent.sdk.testing import Bench, check_plugin
from sidecut.plugins.observers.linear_plugins import Kalman
from sidecut.plugins.observers.methods.filters import HighGainObserver
from sidecut.plugins.observers.methods.gains import pole_shifting_gain, radius
from sidecut.plugins.observers.methods.placement import GeometricObserver
from sidecut.plugins.observers.nonlinear_plugins import Ekf, Geometric, HighGain, SlidingMode
from sidecut.plugins.observers.reactor import VanDeVusse
from sidecut.plugins.observers.systems.integrator import Exponential
from sidecut.plugins.observers.systems.linear_system import LinearSystem
from sidecut.plugins.observers.systems.nonlinear_system import NonlinearSystem
from sidecut.simulators import cstr
from tests.plugins.observers import plants
from tests.plugins.observers.plants import REACTOR, SERIES, named, simulate, values

each_kind = pytest.mark.parametrize("kind", [Ekf, HighGain, Geometric, SlidingMode])


@cache
def reactor_run():
    flows, duties = np.repeat([[14, 24, 10], [-1000, -4000, -2000.0]], 50, axis=1)
    states, measured = cstr.Cstr(seed=7).run(flows, duties)
    rows = zip(flows, duties, measured, strict=True)
    return states, [dict(zip(("F", "QK", "T"), row, strict=True)) for row in rows]


@each_kind
def test_conforms(kind):
    check_plugin(kind, {**REACTOR, "estimate": ["T0"]}, reactor_run()[1][42:58], period=20)


@each_kind
def test_finds_the_concentrations_and_the_error_in_the_kinetics(kind):
    states, rows = reactor_run()
    wrong = {"initial": {"cA": 3, "cB": 0.7, "activity": 1.1}, "estimate": ["activity"]}
    bench = Bench(kind, REACTOR | wrong, period=20)
    estimates = np.array([values(bench.step(row), "cA", "cB", "activity") for row in rows])
    errors = (estimates - np.column_stack([states[:, :2], np.ones(len(rows))]))[70:]
    # Left alone, the error in the kinetics puts cA off by 0.13.
    assert (np.sqrt(np.mean(errors**2, axis=0)) < [0.04, 0.015, 0.04]).all()


@each_kind
def test_follows_an_oscillator_from_far_off(kind):
    states = simulate(plants.Oscillator, {"position": -2, "speed": 1}, [{}] * 120, 0.1)
    bench = Bench(kind, {"model": named(plants.Oscillator), "measured": ["position"]}, period=0.1)
    speeds = [bench.step({"position": position})["speed"].value for position in states[:, 0]]
    assert np.abs(speeds - states[:, 1])[90:].max() < 0.03


@each_kind
def test_finds_an_unknown_feed_from_uneven_and_missing_readings(kind):
    inputs = [{"dilution": 0.2 + 0.05 * (k // 40 % 2), "feed": 6.0} for k in range(200)]
    states = simulate(plants.Fermenter, {"biomass": 1, "sugar": 2}, inputs, 0.25)
    table = {"model": named(plants.Fermenter), "inputs": ["dilution"], "estimate": ["feed"]}
    bench, dt = Bench(kind, {**table, "measured": ["biomass"]}, period=900), 0
    for k, (row, state) in enumerate(zip(inputs, states, strict=True)):
        dt += 900
        if k % 10 != 3:
            biomass = math.nan if k % 7 == 1 else state[0]
            outputs, dt = bench.step({**row, "biomass": biomass}, dt=dt), 0
    np.testing.assert_allclose(values(outputs, "sugar", "feed"), [states[-1, 1], 6], rtol=0.01)


@each_kind
def test_uses_two_sensors_and_a_nonlinear_one(kind):
    table = {"model": named(plants.Series), "inputs": {"feed": 3}, "estimate": ["k"]}
    bench = Bench(kind, {**table, "measured": ["a", "absorbance"], "spread": {"k": 0.1}})
    for _ in range(100):
        outputs = bench.step({"a": 0.75, "absorbance": 1 - math.exp(-1.5)})
    np.testing.assert_allclose(values(outputs, "a", "b", "k"), [0.75, 1.5, 0.3], rtol=0.01)


def test_ekf_on_a_linear_model_is_the_kalman_filter():
    table = {"model": named(plants.Series), "inputs": ["feed"], "measured": {"b": "analyser"}}
    ekf, kalman = Bench(Ekf, table), Bench(Kalman, SERIES)
    for k, (u, y) in enumerate(np.random.default_rng(0).normal(0, 0.02, (40, 2))):
        row, dt = {"feed": u, "analyser": y}, 600 if k == 20 else 60
        got, wanted = values(ekf.step(row, dt=dt)), values(kalman.step(row, dt=dt))
        np.testing.assert_allclose(got, wanted, rtol=0.02, atol=3e-4)


def test_the_example_reactor_is_the_simulated_one():
    system = NonlinearSystem(VanDeVusse, ["F", "QK"], ["T"])
    states, rows = reactor_run()
    x = list(states[0])
    for state, row in zip(states, rows, strict=True):
        np.testing.assert_allclose(x, state, rtol=1e-3)
        x = system.advance(x, [row["F"], row["QK"]], 20)[0]


@pytest.mark.parametrize("step", [0.01, 0.4, 3, 1e4])
def test_exponential_agrees_with_scipy_in_any_units(step):
    jacobian, units = np.array([[-1, 0.5, 0], [-2, -1, 1], [0, 0.3, -2]]), np.array([1e-9, 1, 1e9])
    scaling = units[:, None] / units
    transition, phi = Exponential(units)(jacobian * scaling, step)
    exact = expm(jacobian * step)
    np.testing.assert_allclose(transition / scaling, exact, atol=1e-4)
    integral = np.linalg.solve(jacobian * step, exact - np.eye(3))
    np.testing.assert_allclose(phi / scaling, integral, atol=1e-4)


@pytest.mark.parametrize("seconds", [40, 604_800])
def test_stiff_kinetics_in_one_call(seconds):
    exact = simulate(plants.Robertson, {"a": 1, "b": 0, "c": 0}, [{}] * 2, seconds)[-1]
    system = NonlinearSystem(plants.Robertson, [], ["a"])
    np.testing.assert_allclose(system.advance([1.0, 0, 0], [], seconds)[0], exact, rtol=0.01)


def test_a_tank_stops_at_its_limits_and_leaves_them():
    system = NonlinearSystem(plants.Tank, ["inflow"], ["level"])
    assert system.advance([1.0], [0.0], 3600)[0] == pytest.approx([0], abs=1e-6)
    assert system.advance([1.0], [5.0], 3600)[0] == [3]
    for level in (0.0, 3.0):
        assert system.advance([level], [0.5], 7200)[0] == pytest.approx([1], rel=1e-3)


@pytest.mark.parametrize("kind", [HighGainObserver, GeometricObserver])
def test_gain_on_a_chain_of_integrators_is_the_classic_one(kind):
    # With all three poles at p this is the fading-memory filter, whose gains are tabulated.
    system = LinearSystem(np.eye(3, k=1), np.zeros((3, 0)), [[1, 0, 0]])
    observer, p = kind(system, np.array([[1e-3]]), 4.0), math.exp(-1 / 4)
    for reading in [0.0] * 100 + [1.0]:
        observer.predict([], 1.0)
        observer.update([reading], [])
    classic = [1 - p**3, 1.5 * (1 - p) ** 2 * (1 + p), (1 - p) ** 3]
    np.testing.assert_allclose(observer.x, classic, rtol=0.02)


def test_geometric_places_the_poles_of_two_coupled_chains():
    a = np.array([[-0.1, 1, 0, 0], [0, -0.05, 0, 0], [0.3, 0, 0.02, 1], [0, 0.2, 0, -0.2]])
    system = LinearSystem(a, np.zeros((4, 0)), [[1, 0, 0, 0], [0, 0, 1, 0]])
    observer, columns = GeometricObserver(system, np.eye(2) * 1e-3, 5.0), []
    for error in np.eye(4):
        observer.x = list(error)
        observer.predict([], 1.0)
        observer.update([0.0, 0.0], [])
        columns.append(observer.x)
    poles = np.sort(np.log(np.linalg.eigvals(columns).real))
    # All move by 1 / response_time, and by twice the unstable pole, which mirrors that one.
    np.testing.assert_allclose(poles, np.array([-0.2, -0.1, -0.05, 0.02]) - 0.24, atol=1e-5)


def test_an_unstable_state_gets_a_large_gain_if_no_moderate_one_holds_it():
    transition, h = expm(np.array([[0, 0.1], [0, 0.3]])), np.array([[5.0, 0]])
    assert radius(transition - pole_shifting_gain(transition, h, 0.9, 2) @ h @ transition) < 1


def test_sliding_mode_holds_to_the_reading_despite_a_wrong_model():
    table = {"model": named(plants.Series), "inputs": {"feed": 3}, "measured": ["b"]}
    offsets = []
    for kind, extra in [(Geometric, {}), (SlidingMode, {"switching": {"b": 1}})]:
        bench = Bench(kind, table | extra)
        offsets.append(abs([bench.step({"b": 2}) for _ in range(50)][-1]["b"].value - 2))
    assert offsets[1] < offsets[0] / 20


@each_kind
@pytest.mark.parametrize(("reading", "cause"), [(1e4, "runs away|not finite"), (-1e4, "line")])
def test_a_failing_model_gives_bad_outputs_and_a_fresh_start(kind, reading, cause):
    bench = Bench(kind, {"model": named(plants.Runaway), "measured": ["x"]}, period=1)
    failed = [bench.step({"x": reading})["x"] for _ in range(3)]
    reasons = [value.reason for value in failed if value.quality is Quality.BAD]
    assert any(part in reasons[0] for part in cause.split("|"))
    last = [bench.step({"x": 0.0}) for _ in range(40)][-1]["x"]
    assert last.quality is Quality.GOOD
    assert abs(last.value) < 0.01


SOURCE = """
from sidecut.plugins.observers.model import *

class Plant(Model):
    time_unit = "s"
    x = State(1.0, "m", min=0)
    u = Input(1.0)
    def rates(self):
        return {"x": self.u - self.x}
"""
FILE = {"model": "plant.py:Plant", "inputs": ["u"], "measured": ["x"]}


@pytest.mark.parametrize(
    ("edit", "table", "message"),
    [
        (('time_unit = "s"', ""), {}, "Plant needs time_unit"),
        (("State(1.0", "Parameter(1.0"), {}, "has no state"),
        (("State(1.0", "State(-1.0"), {}, "between min and max"),
        (("def rates", "def rate"), {}, "abstract method.*rates"),
        (('{"x":', '{"y":'), {}, "rates of x, but gives those of y"),
        (('{"x": self.u - self.x}', "[0]"), {}, "must return a dict"),
        (("self.u -", "self.v -"), {}, r"AttributeError.*'v' \(plant.py, line 9\)"),
        (("self.u -", "(-1) ** 0.5 -"), {}, "expected a finite number"),
        (("Input(1.0)", 'Learned(1.0, of="z")'), {}, "`u.of` names 'z'"),
        (("", ""), {"inputs": []}, "the input u of Plant has no value"),
        (("", ""), {"inputs": ["u", "w"]}, "`inputs` names 'w'"),
        (("", ""), {"estimate": ["u"]}, "named twice"),
        (("", ""), {"measured": ["y"]}, "names 'y'.*choose from x"),
        (("", ""), {"initial": {"x": -1}}, "outside the model's min and max"),
    ],
)
def test_mistakes_are_named(tmp_path, edit, table, message):
    (tmp_path / "plant.py").write_text(SOURCE.replace(*edit))
    with pytest.raises(ValueError, match=message):
        Bench(Ekf, FILE | table, folder=tmp_path)


def test_an_edited_model_does_not_take_the_old_estimate(tmp_path):
    (tmp_path / "plant.py").write_text(SOURCE)
    bench = Bench(Ekf, FILE, folder=tmp_path)
    assert bench.plugin.outputs() == {"x": "m", "x_sd": "m"}
    bench.step({"u": 1, "x": 1})
    (tmp_path / "plant.py").write_text(SOURCE.replace('1.0, "m"', '1000.0, "mm"'))
    bench.restart()
    assert bench.step({"u": 1000, "x": 1000})["x"].value == pytest.approx(1000)
    assert "another model" in bench.events[0]
