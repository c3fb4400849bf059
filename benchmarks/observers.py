"""The observers on simulated plants, and their cost beside filterpy's.

python -m benchmarks.observers [reactor] [hybrid] [agreement] [cost] [million]
"""

import argparse
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import expm, solve_discrete_are
from scipy.stats import chi2

from sidecut.agent.sdk import History, LabResult, Scan, Value
from sidecut.agent.sdk.testing import Bench
from sidecut.plugins.common.arrays import Array
from sidecut.plugins.observers.linear_plugins import Kalman
from sidecut.plugins.observers.methods.filters import KalmanFilter
from sidecut.plugins.observers.model import Learned
from sidecut.plugins.observers.nonlinear_plugins import Ekf, Geometric, HighGain, SlidingMode
from sidecut.plugins.observers.reactor import VanDeVusse
from sidecut.plugins.observers.systems.linear_system import LinearSystem
from sidecut.simulators import cstr
from sidecut.simulators.numerics import held_levels

REACTOR = {
    "model": "sidecut.plugins.observers.reactor:VanDeVusse",
    "inputs": {"F": "F", "QK": "QK"},
    "measured": ["T"],
}
WRONG_START = {"cA": 3.0, "cB": 0.7, "T": 110.0, "TK": 108.0}
ROUNDS = 41
SCANS, UNSCORED = 600, 60
LAB_EVERY, LAB_DELAY, LAB_NOISE = 90, 45, 0.02  # scans, scans, mol/L


def reactor_run(seed: int, scans: int = SCANS) -> tuple[Array, list[dict[str, float]]]:
    """True states, and the tags of each scan, while both inputs step at random."""
    random = np.random.default_rng(seed)
    flows = held_levels(random, scans, (8, 28), (20, 80))
    duties = held_levels(random, scans, (-6000, 0), (20, 80))
    states, measured = cstr.Cstr(seed).run(flows, duties)
    table = np.column_stack([flows, duties, measured]).tolist()
    return states, [dict(zip(("F", "QK", "T"), row, strict=True)) for row in table]


def reactor_errors(kind: Any, extra: dict[str, Any], activity: float, seed: int) -> Array:
    """Mean squared errors of cA, cB and T, when the model's reaction rates are off."""
    states, rows = reactor_run(seed)
    settings = {**REACTOR, "initial": WRONG_START, **extra}
    if "estimate" in extra:
        settings["initial"] = {**WRONG_START, "activity": activity}
    else:
        settings["inputs"] = {"F": "F", "QK": "QK", "activity": activity}
    bench, estimates = Bench(kind, settings, period=cstr.PERIOD), []
    lab_errors = np.random.default_rng([seed, 1]).normal(0, LAB_NOISE, SCANS)
    for index, row in enumerate(rows):
        outputs = bench.step(row)
        estimates.append([outputs[name].value for name in ("cA", "cB", "T")])
        sampled = index - LAB_DELAY
        if "labs" in extra and sampled > 0 and sampled % LAB_EVERY == 0:
            value = states[sampled, 1] + lab_errors[sampled]
            bench.lab(LabResult("cB", value, bench.time - LAB_DELAY * cstr.PERIOD, bench.time))
    return np.mean((np.array(estimates) - states[:, :3])[UNSCORED:] ** 2, axis=0)


def reactor(seeds: range = range(5)) -> None:
    """One table of all nonlinear observers, with default tuning."""
    kinds = {"ekf": Ekf, "high_gain": HighGain, "geometric": Geometric, "sliding_mode": SlidingMode}
    adapt = {"estimate": ["activity"]}
    labs = {"labs": {"cB": "cB"}, "lab_noise": {"cB": LAB_NOISE}}
    cases = [
        ("model alone", Ekf, {"measurement_noise": {"T": 1e9}}),
        *((name, kind, {}) for name, kind in kinds.items()),
        *((f"{name}, estimating the rates", kind, adapt) for name, kind in kinds.items()),
        ("ekf, estimating the rates, with labs", Ekf, adapt | labs),
    ]
    print("Simulated reactor, T measured with noise of 0.1 K. RMS error: mmol/L, and K for T.")
    print(f"{'':38}{'exact kinetics':>21}{'rates 10 % high':>21}{'rates 10 % low':>21}")
    print(" " * 38 + f"{'cA':>7}{'cB':>7}{'T':>7}" * 3)
    for title, kind, extra in cases:
        line = f"{title:38}"
        for activity in (1.0, 1.1, 0.9):
            squares = [reactor_errors(kind, extra, activity, seed) for seed in seeds]
            a, b, temperature = np.sqrt(np.mean(squares, axis=0))
            line += f"{1000 * a:7.1f}{1000 * b:7.1f}{temperature:7.3f}"
        print(line, flush=True)


def linear_plant() -> tuple[Array, Array, Array]:
    """Discrete A, B and C: four coupled lags, two inputs and two sensors."""
    rates = np.array([[-2, 0, 0, 0.3], [1, -1.5, 0, 0], [0, 1, -1, 0.5], [0.2, 0, 0.5, -0.8]])
    return expm(0.1 * rates), np.array([[0.1, 0], [0, 0], [0, 0.1], [0, 0]]), np.eye(4)[[1, 3]]


def agreement(steps: int = 20_000) -> None:
    """The filter against the Riccati equation, and its errors against their stated covariance."""
    a, b, c = linear_plant()
    process, noise = np.diag([0.05, 0.02, 0.03, 0.01]), np.diag([0.1, 0.2])
    kalman = KalmanFilter(LinearSystem(a, b, c, sample_time=1), noise, process)
    random, x = np.random.default_rng(0), np.zeros(4)
    innovations, errors = [], []
    for _ in range(steps):
        u = random.normal(size=2).tolist()
        x = a @ x + b @ u + process @ random.normal(size=4)
        y = c @ x + noise @ random.normal(size=2)
        kalman.predict(u, 1.0)
        innovation = y - c @ kalman.x
        kalman.update(y, u)
        innovations.append(np.linalg.solve(kalman.error_root.T, innovation))
        errors.append((x - kalman.x) / kalman.deviations())
    prior = solve_discrete_are(a.T, c.T, process**2, noise**2)
    exact = prior - prior @ c.T @ np.linalg.solve(c @ prior @ c.T + noise**2, c @ prior)
    difference = np.abs(kalman.covariance - exact).max() / exact.max()
    white = np.array(innovations)
    low, high = chi2.ppf([0.025, 0.975], white.size) / white.size
    print(f"Covariance against SciPy's Riccati solution: relative difference {difference:.1e}")
    print(
        f"Mean normalised squared innovation {np.mean(white**2):.3f} (95 %: {low:.3f}-{high:.3f})"
    )
    print(
        f"Correlation of successive innovations {np.mean(white[1:] * white[:-1]):+.4f} "
        f"(95 %: ±{1.96 / math.sqrt(white.size):.4f})"
    )
    print(f"True states within 1.96 sd: {np.mean(np.abs(errors) < 1.96):.1%}")


def plugin_steps(kind: Any, settings: dict[str, Any], rows: list[Any]) -> Callable[[], Any]:
    """The plugin's whole `step`, with its checks and outputs, over the rows."""
    values = [
        {tag: Value.bad("") if math.isnan(v) else Value(v) for tag, v in row.items()}
        for row in rows
    ]
    scans = [Scan(index * cstr.PERIOD, cstr.PERIOD, row, {}) for index, row in enumerate(values)]
    plugins = [Bench(kind, settings, period=cstr.PERIOD).plugin for _ in range(ROUNDS)]

    def run() -> Any:
        step = plugins.pop().step
        for scan in scans:
            outputs = step(scan)
        return [value for name, value in outputs.items() if not name.endswith("_sd")]

    return run


def filter_steps(rows: list[dict[str, float]]) -> Callable[[], Any]:
    """Our filter without the plugin, doing only what filterpy does."""
    steps = [([row["u1"], row["u2"]], [row["y1"], row["y2"]]) for row in rows]
    system = LinearSystem(*linear_plant(), sample_time=1)

    def run() -> Any:
        kalman, before = KalmanFilter(system, np.eye(2) * 0.01, np.eye(4) * 0.01), steps[0][0]
        for u, y in steps:
            kalman.predict(before, 1.0)
            kalman.update(y, u)
            before = u
        return kalman.x

    return run


def filterpy_kalman(rows: list[dict[str, float]]) -> Callable[[], Any]:
    """Predict and update; a missing sensor has its row of H set to zero."""
    from filterpy.kalman import KalmanFilter as Theirs

    a, b, c = linear_plant()
    table = np.array([list(row.values()) for row in rows])
    slopes = [c * np.isfinite(y)[:, None] for y in table[:, 2:]]
    steps = list(zip(table[:, :2], np.nan_to_num(table[:, 2:]), slopes, strict=True))

    def run() -> Any:
        kalman = Theirs(4, 2, 2)
        kalman.x, kalman.F, kalman.B = np.zeros(4), a, b
        kalman.Q, kalman.R = np.eye(4) * 1e-4, np.eye(2) * 1e-4
        before = table[0, :2]
        for u, y, h in steps:
            kalman.predict(before)
            kalman.update(y, H=h)
            before = u
        return kalman.x

    return run


def reactor_jacobian(x: Array, u: tuple[float, float]) -> Array:
    """Worked out by hand, for filterpy."""
    (a, b, temperature, _), flow = x.tolist(), u[0]
    kelvin = temperature + 273.15
    k1, k3 = 1.287e12 * math.exp(-9758.3 / kelvin), 9.043e9 * math.exp(-8560 / kelvin)
    d1, d3 = k1 * 9758.3 / kelvin**2, k3 * 8560 / kelvin**2
    heat, wall = 0.9342 * 3.01, 4032 * 0.215
    warming = (-4.2 * d1 * a + 11 * d1 * b + 41.85 * d3 * a * a - wall / 10.01) / heat - flow
    return np.array(
        [
            [-flow - k1 - 2 * k3 * a, 0, -d1 * a - d3 * a * a, 0],
            [k1, -flow - k1, d1 * (a - b), 0],
            [(83.7 * k3 * a - 4.2 * k1) / heat, 11 * k1 / heat, warming, wall / 10.01 / heat],
            [0, 0, wall / 10, -wall / 10],
        ]
    )


def differences(x: Array, u: tuple[float, float]) -> Array:
    """The Jacobian for a user who has none."""
    moved = np.array([cstr.rates(point, *u) for point in x + 1e-6 * np.eye(4)])
    return (moved - cstr.rates(x, *u)).T / 1e-6


def filterpy_ekf(rows: list[dict[str, float]], jacobian: Any) -> Callable[[], Any]:
    """filterpy leaves the model to its user: here one Runge-Kutta step, and Φ = exp(J dt)."""
    from filterpy.kalman import ExtendedKalmanFilter

    dt, slopes = cstr.PERIOD / 3600, np.eye(4)[[2]]
    spread = np.array([getattr(VanDeVusse, name).spread for name in WRONG_START])

    class Theirs(ExtendedKalmanFilter):
        def predict_x(self, u: Any) -> None:
            self.F = expm(jacobian(self.x, u) * dt)
            k1 = cstr.rates(self.x, *u)
            k2 = cstr.rates(self.x + dt / 2 * k1, *u)
            k3 = cstr.rates(self.x + dt / 2 * k2, *u)
            self.x = self.x + dt / 6 * (k1 + 2 * (k2 + k3) + cstr.rates(self.x + dt * k3, *u))

    def run() -> Any:
        ekf = Theirs(4, 1)
        ekf.x, ekf.P = np.array(cstr.STEADY_STATE), np.diag(spread**2)
        ekf.Q, ekf.R = ekf.P * 1e-4, np.array([[0.01]])
        before = rows[0]
        for row in rows:
            ekf.predict((before["F"], before["QK"]))
            ekf.update(row["T"], lambda x: slopes, lambda x: x[2:3])
            before = row
        return ekf.x

    return run


def compare(title: str, ours: Callable[[], Any], theirs: Callable[[], Any], steps: int) -> None:
    """Alternate the two, and report the least CPU time of each."""
    best, results = [math.inf, math.inf], [None, None]
    for _ in range(ROUNDS):
        for index, run in enumerate((ours, theirs)):
            started = time.process_time()
            results[index] = run()
            best[index] = min(best[index], (time.process_time() - started) / steps * 1e6)
    apart = np.abs(np.subtract(*results)).max()
    print(f"{title:52}{best[0]:8.1f}{best[1]:10.1f}{best[0] / best[1]:7.2f}{apart:17.0e}")


def cost(steps: int = 1000) -> None:
    """CPU time of one step."""
    a, b, c = linear_plant()
    model = {"A": a.tolist(), "B": b.tolist(), "C": c.tolist(), "sample_time": "20s"}
    linear = {"model": model, "inputs": ["u1", "u2"], "measured": ["y1", "y2"]}
    random = np.random.default_rng(0)
    table = random.normal(0, 0.01, (steps, 4))
    whole = [dict(zip(("u1", "u2", "y1", "y2"), row, strict=True)) for row in table.tolist()]
    holed = [{**row, "y2": math.nan} if i % 10 == 5 else row for i, row in enumerate(whole)]
    print(f"{'CPU µs a step':52}{'ours':>8}{'filterpy':>10}{'ratio':>7}{'estimates differ':>17}")
    for title, rows in (("kalman", whole), ("kalman, a sensor missing in every tenth scan", holed)):
        compare(title, plugin_steps(Kalman, linear, rows), filterpy_kalman(rows), steps)
    compare(
        "the same, the filter without its plugin",
        filter_steps(holed),
        filterpy_kalman(holed),
        steps,
    )
    rows = reactor_run(0, steps)[1]
    for title, jacobian in (("finite differences", differences), ("a Jacobian", reactor_jacobian)):
        ours = plugin_steps(Ekf, REACTOR, rows)
        compare(f"ekf, against filterpy with {title}", ours, filterpy_ekf(rows, jacobian), steps)


def million(steps: int = 1_000_000) -> None:
    """Three integrators under near-exact, near-equal sensors that come and go."""
    a = np.array([[1.0, 1, 0.5], [0, 1, 1], [0, 0, 1]])
    c = np.array([[1, 1, 1], [1, 1, 1 + 1e-7]])
    system = LinearSystem(a, np.zeros((3, 0)), c, sample_time=1)
    system.spread = np.full(3, 1e4)
    kalman = KalmanFilter(system, np.eye(2) * 1e-7, np.diag([1e-9, 1e-9, 1e-6]))
    present, lost = np.random.default_rng(0).random((steps, 2)) < 0.7, 0
    for block in np.array_split(np.where(present, 0.0, np.nan), 100):
        roots = []
        for readings in block.tolist():
            kalman.predict([], 1.0)
            kalman.update(readings, [])
            roots.append(kalman.root)
        # P's eigenvalues are the squares of its root's singular values, which must clear rounding.
        sizes = np.linalg.svd(roots, compute_uv=False)
        lost += int(np.sum(~(sizes[:, -1] > 1e-15 * sizes[:, 0])))
    print(f"Steps of {steps:,} in which P was not positive definite: {lost}")
    print(f"Its eigenvalues at the end: {np.linalg.eigvalsh(kalman.covariance)}")


def hybrid(seeds: range = range(3)) -> None:
    """Learn the reaction rates' dependence on T, when the model has the wrong one."""
    print("Simulated reactor, activation energy 20 % low in the model. RMS error in mmol/L.")
    print(f"{'seed':>4}{'untrained cA':>14}{'cB':>6}{'trained cA':>14}{'cB':>6}{'CPU s':>8}")
    settings = {**REACTOR, "model": f"{__name__}:WrongEnergies"}
    for seed in seeds:
        states, rows = reactor_run(seed, 3000 + SCANS)
        times = cstr.PERIOD * np.arange(3000)
        past = {tag: np.array([row[tag] for row in rows[:3000]]) for tag in rows[0]}
        line, spent = f"{seed:4}", 0.0
        for trained in (False, True):
            history = History(times[-1], times, past)
            bench = Bench(Ekf, settings, period=cstr.PERIOD, history=history)
            if trained:
                started = time.process_time()
                bench.train()
                spent = time.process_time() - started
            outputs = [bench.step(row) for row in rows[3000:]]
            errors = [[row["cA"].value, row["cB"].value] for row in outputs] - states[3000:, :2]
            a, b = 1000 * np.sqrt(np.mean(errors[UNSCORED:] ** 2, axis=0))
            line += f"{a:14.1f}{b:6.1f}"
        print(f"{line}{spent:8.1f}", flush=True)


class WrongEnergies(VanDeVusse):
    """Right at 114 °C only."""

    repair = Learned(1.0, of=["T"], spread=0.2, min=0)

    def rates(self) -> dict[str, float]:
        self.activity = self.repair * math.exp(0.2 * 9758.3 * (1 / (self.T + 273.15) - 1 / 387.15))
        return super().rates()


def main() -> None:
    parts = {part.__name__: part for part in (reactor, hybrid, agreement, cost, million)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    names = parser.parse_args().parts or list(parts)
    for name in set(names) - set(parts):
        parser.error(f"there is no part {name!r}")
    for name in names:
        parts[name]()
        print()


if __name__ == "__main__":
    main()
