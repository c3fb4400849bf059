import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm, solve_continuous_are, solve_continuous_lyapunov, solve_discrete_are
from scipy.signal import cont2discrete
from scipy.stats import chi2

from sidecut.agent.sdk.testing import Bench, check_plugin
from sidecut.plugins.observers.linear_plugins import Kalman, Luenberger
from sidecut.plugins.observers.methods.filters import KalmanFilter
from sidecut.plugins.observers.systems.linear_system import LinearSystem
from tests.plugins.observers.plants import SERIES, values

A = np.array([[0.9, 0.2, 0], [-0.1, 0.8, 0.1], [0, 0, 1]])
B = np.array([[0.0], [1], [0]])
C = np.array([[1.0, 0, 0], [0, 1, 1]])
D = np.array([[0.5], [0]])
Q = np.array([[0.02, 0.01, 0], [0.01, 0.03, 0], [0, 0, 0.001]])
R = np.array([[0.1, 0.05], [0.05, 0.2]])
MODEL = {"A": A.tolist(), "B": B.tolist(), "C": C.tolist(), "D": D.tolist(), "sample_time": "60s"}
PLAIN = {"model": MODEL, "inputs": ["u"], "measured": ["y1", "y2"]}
NOISY = {**PLAIN, "process_noise": Q.tolist(), "measurement_noise": R.tolist()}
UNIT_SPREAD = {"spread": {"x1": 1, "x2": 1, "x3": 1}}


def series(**model):
    return {**SERIES, "model": {**SERIES["model"], **model}}


@pytest.mark.parametrize("kind", [Kalman, Luenberger])
def test_conforms(kind):
    check_plugin(kind, SERIES, [{"feed": 1 + k % 3, "analyser": 0.4} for k in range(30)])


def test_covariance_settles_at_the_discrete_riccati_solution():
    bench = Bench(Kalman, NOISY)
    for _ in range(400):
        outputs = bench.step({"u": 0, "y1": 0, "y2": 0})
    prior = solve_discrete_are(A.T, C.T, Q, R)
    gain = prior @ C.T @ np.linalg.inv(C @ prior @ C.T + R)
    covariance = bench.plugin.robust.observer.covariance
    np.testing.assert_allclose(covariance @ C.T @ np.linalg.inv(R), gain, rtol=1e-9)
    deviations = np.sqrt(np.diag(prior - gain @ C @ prior))
    np.testing.assert_allclose(values(outputs, "x1_sd", "x2_sd", "x3_sd"), deviations, rtol=1e-9)


def test_fast_sampling_approaches_the_continuous_riccati_solution():
    a, c, dt = np.array([[-3.0, 0], [2, -1.5]]), np.array([[0.0, 1]]), 0.002
    system = LinearSystem(a, np.zeros((2, 0)), c)
    kalman = KalmanFilter(system, np.array([[math.sqrt(0.1 / dt)]]), np.eye(2))
    for _ in range(1500):
        kalman.predict([], dt)
        kalman.update([0.0], [])
    exact = solve_continuous_are(a.T, c.T, np.eye(2), 0.1)
    np.testing.assert_allclose(kalman.covariance, exact, rtol=0.01)


def test_equals_the_textbook_filter_with_holes_and_uneven_steps():
    random, bench = np.random.default_rng(0), Bench(Kalman, NOISY | UNIT_SPREAD)
    x, p, before = np.zeros(3), np.eye(3), None
    for k in range(700):
        rough = k < 50 or k > 600
        steps = random.integers(1, 4) if rough else 1
        u, y = random.normal(size=1), random.normal(size=2)
        seen = random.random(2) < 0.7 if rough and k else np.ones(2, bool)
        for _ in range(steps if k else 0):
            x, p = A @ x + B @ before, A @ p @ A.T + Q
        gain = p @ C[seen].T @ np.linalg.inv(C[seen] @ p @ C[seen].T + R[seen][:, seen])
        x, p, before = x + gain @ (y - C @ x - D @ u)[seen], p - gain @ C[seen] @ p, u
        y[~seen] = np.nan
        outputs = bench.step({"u": u[0], "y1": y[0], "y2": y[1]}, dt=60.0 * steps)
        assert np.allclose(values(outputs), [*x, *np.sqrt(np.diag(p))], rtol=1e-8, atol=1e-10), k


@pytest.mark.parametrize(("claimed", "consistent"), [(1.0, True), (0.5, False)])
def test_innovations_are_white_with_the_stated_variance(claimed, consistent):
    random, x, white = np.random.default_rng(1), np.zeros(3), []
    process, noise = np.linalg.cholesky(Q).T, np.linalg.cholesky(R).T
    kalman = KalmanFilter(LinearSystem(A, B, C, sample_time=1), noise * claimed, process)
    for _ in range(2000):
        x = A @ x + random.normal(size=3) @ process
        y = C @ x + random.normal(size=2) @ noise
        kalman.predict([0.0], 1.0)
        innovation = y - C @ kalman.x
        kalman.update(y, [0.0])
        white.append(np.linalg.solve(kalman.error_root.T, innovation))
    white = np.array(white)
    low, high = chi2.ppf([0.005, 0.995], white.size)
    assert (low < np.sum(white**2) < high) == consistent
    assert (abs(np.mean(white[1:] * white[:-1])) < 2.58 / math.sqrt(white.size)) == consistent


def test_covariance_stays_positive_definite_where_the_textbook_form_does_not():
    a, c = np.array([[1.0, 1, 0.5], [0, 1, 1], [0, 0, 1]]), np.array([[1, 1, 1], [1, 1, 1 + 1e-9]])
    system = LinearSystem(a, np.zeros((3, 0)), c, sample_time=1)
    system.spread = np.full(3, 1e6)
    kalman = KalmanFilter(system, np.eye(2) * 1e-7, np.eye(3) * 1e-10)
    textbook, least = np.eye(3) * 1e12, math.inf
    for seen in np.random.default_rng(0).random((500, 2)) < 0.6:
        kalman.predict([], 1.0)
        kalman.update(np.where(seen, 0.0, np.nan), [])
        assert np.linalg.svd(kalman.root, compute_uv=False)[-1] > 0
        textbook = a @ textbook @ a.T + np.eye(3) * 1e-20
        for row in c[seen]:
            textbook -= np.outer(textbook @ row, row @ textbook) / (row @ textbook @ row + 1e-14)
        least = min(least, np.diag(textbook).min())
    assert least <= 0
    np.linalg.cholesky(kalman.covariance)


@settings(max_examples=20)
@given(st.integers(0, 1000), st.floats(0.01, 3))
def test_discretisation_agrees_with_scipy(seed, dt):
    random = np.random.default_rng(seed)
    a, b, noise = random.normal(size=(3, 3, 3))
    a -= np.eye(3) * (np.linalg.eigvals(a).real.max() + 0.2)
    system, (x, u) = LinearSystem(a, b, np.eye(3)), random.normal(size=(2, 3))
    ad, bd, *_ = cont2discrete((a, b, np.eye(3), np.zeros((3, 3))), dt)
    np.testing.assert_allclose(system.advance(list(x), list(u), dt)[0], ad @ x + bd @ u, atol=1e-9)
    final, root = solve_continuous_lyapunov(a, -noise.T @ noise), system.noise_over(noise, dt)
    np.testing.assert_allclose(root.T @ root, final - ad @ final @ ad.T, atol=1e-8)


def test_noise_of_a_stiff_model_over_a_week():
    a = np.array([[-1e5, 0], [1, -1e-3]])
    root = LinearSystem(a, np.zeros((2, 0)), np.eye(2)).noise_over(np.eye(2), 604800)
    np.testing.assert_allclose(root.T @ root, solve_continuous_lyapunov(a, -np.eye(2)), rtol=1e-6)


@pytest.mark.parametrize("kind", [Kalman, Luenberger])
@pytest.mark.parametrize("discrete", [False, True])
def test_operating_point_shifts_everything(kind, discrete):
    point = {"a": 5, "b": 300, "feed": 40, "analyser": 27}
    model = (
        {"A": [[0.7, 0], [0.2, 0.8]], "time_unit": None, "sample_time": "60s"} if discrete else {}
    )
    scales = {"spread": {"a": 1, "b": 1}}
    plain = Bench(kind, series(**model) | scales)
    shifted = Bench(kind, series(**model, operating_point=point) | scales)
    for u, y in np.random.default_rng(0).normal(size=(8, 2)):
        expected = values(plain.step({"feed": u, "analyser": y}), "a", "b")
        got = values(shifted.step({"feed": u + 40, "analyser": y + 27}), "a", "b")
        np.testing.assert_allclose(got - [5, 300], expected, atol=1e-9)


def error_poles(bench, dt, used):
    observer = bench.plugin.robust.observer
    a, c = observer.system.over(dt)[0], observer.system.c[list(used)]
    return np.sort_complex(np.linalg.eigvals(a - observer.gain(dt, used) @ c @ a))


@pytest.mark.parametrize("dt", [0.1, 60.0, 300.0])
@pytest.mark.parametrize(
    ("poles", "meant"),
    [
        ([-0.5, -0.8], [-0.8, -0.5]),
        ([[-0.5, 0.2]], [-0.5 - 0.2j, -0.5 + 0.2j]),
        ([], [-0.4, -0.25]),
    ],
)
def test_luenberger_places_the_poles_for_any_step(poles, meant, dt):
    found = error_poles(Bench(Luenberger, {**SERIES, "poles": poles}), dt, (0,))
    np.testing.assert_allclose(np.log(found) / dt * 60, meant, rtol=1e-6)


def test_luenberger_places_discrete_poles_with_any_sensor_missing():
    bench = Bench(Luenberger, {**PLAIN, "poles": [0.2, 0.5, 0.6]})
    for used in [(0, 1), (0,), (1,)]:
        np.testing.assert_allclose(error_poles(bench, 60.0, used), [0.2, 0.5, 0.6], atol=1e-8)


def test_luenberger_takes_repeated_poles_and_twin_sensors():
    twins = {**series(C=[[0, 1], [0, 2]]), "measured": ["one", "two"], "poles": [-1, -1]}
    found = error_poles(Bench(Luenberger, twins), 60.0, (0, 1))
    np.testing.assert_allclose(found, [math.exp(-1)] * 2, atol=0.01)


@pytest.mark.parametrize("kind", [Kalman, Luenberger])
def test_converges_on_an_unstable_plant_with_a_stiff_part(kind):
    a = np.array([[0.05, 0, 0], [1, -0.2, 0], [0, 1e6, -1e6]])
    model = {"A": a.tolist(), "C": [[0, 0, 1]], "time_unit": "min"}
    bench, x, step = Bench(kind, {"model": model, "measured": ["y"]}), np.ones(3), expm(a)
    for k in range(90):
        x = step @ x
        outputs = bench.step({"y": x[2]} if k % 3 != 1 else {})
    np.testing.assert_allclose(values(outputs, "x1", "x2", "x3"), x, rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_luenberger_does_not_amplify_noise_to_reach_barely_visible_states(seed):
    random = np.random.default_rng(seed)
    a = np.diag(-(10 ** random.uniform(-2, 1, 10))) + np.eye(10, k=-1) * random.uniform(
        0.03, 0.3, 10
    )
    model = {"A": a.tolist(), "C": np.eye(10)[[4, 9]].tolist(), "time_unit": "min"}
    bench = Bench(Luenberger, {"model": model, "measured": ["y1", "y2"]})
    for y1, y2 in random.normal(0, 0.01, (40, 2)):
        outputs = bench.step({"y1": y1, "y2": y2})
    assert 0 < np.abs(values(outputs)).max() < 1


@pytest.mark.parametrize(
    ("kind", "table", "message"),
    [
        (Kalman, series(A=[[1, 2], [3]]), "model.A must be 2 × 2"),
        (Kalman, series(B=[[1, 2], [3, 4]]), "a column for each of feed"),
        (Kalman, series(B=None), "needs B"),
        (Kalman, series(time_unit=None), "either time_unit"),
        (Kalman, series(time_unit=None, sample_time="5min"), "shorter than the model's"),
        (Kalman, series(states=["a", "a"]), "a name twice"),
        (Kalman, series(states=["a", "a_sd"]), "outputs clash"),
        (Kalman, series(A=[[900, 0], [1, 1]]), "explodes"),
        (Kalman, series(operating_point={"c": 1}), "choose from a, b, feed, analyser"),
        (Kalman, {**SERIES, "process_noise": {"c": 1}}, "`process_noise` names 'c'"),
        (Kalman, {**SERIES, "process_noise": [[1, 2], [2, 1]]}, "is no covariance"),
        (Kalman, {**SERIES, "process_noise": [[1, 0.5], [0, 1]]}, "is no covariance"),
        (Kalman, {**SERIES, "measurement_noise": [[0]]}, "positive definite"),
        (Kalman, {**SERIES, "measurement_noise": [[0, 1]]}, "a row and a column for each"),
        (Kalman, {**SERIES, "labs": {"c": "lab"}}, "`labs` names 'c'"),
        (Kalman, {**SERIES, "labs": {"a": "lab"}, "lab_horizon": "900d"}, "at most 200,000"),
        (Kalman, {**SERIES, "max_gap": "10s"}, "at least 1.5 scans"),
        (Luenberger, {**SERIES, "poles": [-1]}, "1 poles for 2 states"),
        (Luenberger, {**SERIES, "poles": [-1, 0.5]}, "negative real part"),
        (Luenberger, {**PLAIN, "poles": [0.1, 0.2, 1.0]}, "inside the unit circle"),
        (Luenberger, {**SERIES, "poles": [-1, -2], "response_time": "1h"}, "either"),
    ],
)
def test_mistakes_are_named(kind, table, message):
    with pytest.raises(ValueError, match=message):
        Bench(kind, table)
