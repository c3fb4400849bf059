"""The `ets` plugin on the Mackey-Glass series and the Box-Jenkins gas furnace.

python -m benchmarks.takagi_sugeno --data DIR [--defaults-only]
"""

import argparse
import time
from pathlib import Path

import numpy as np

from sidecut.agent.sdk import History
from sidecut.agent.sdk.testing import Bench
from sidecut.plugins.common.arrays import Array
from sidecut.plugins.common.lags import lagged
from sidecut.plugins.fuzzy.plugin import Ets
from sidecut.plugins.fuzzy.rules import extended

Choices = dict[str, object]
VARIANTS: dict[str, Choices] = {
    "default (criterion F)": {},
    **{f"criterion {name}": {"criterion": name} for name in "ABCDEG"},
    "simplified": {"criterion": "simplified"},
    "local least squares": {"least_squares": "local"},
    "fixed radii": {"adaptive_radii": False},
    **{
        f"first rules: {name}": {"first_rules": name}
        for name in ("subtractive", "spherical", "ellipsoidal", "gustafson_kessel")
    },
}
LAGS = [0, 6, 12, 18]
LEARNED, SCORED = np.arange(201, 3201), np.arange(5001, 5501)
FURNACE = {"co2": [1, 2], "gas": [3, 4]}


def mackey_glass(series: Array, ahead: int, choices: Choices) -> tuple[float, int]:
    """NDEI and rules: one pass over the history, then frozen because the target is missing."""
    rows = np.arange(LEARNED[0] - max(LAGS), LEARNED[-1] + 1)
    past = History(rows[-1], rows.astype(float), {"x": series[rows], "y": series[rows + ahead]})
    settings = {"target": "y", "regressors": {"x": LAGS}, **choices}
    bench = Bench(Ets, settings, period=1, history=past)
    steps = [bench.step({"x": series[t]}) for t in range(SCORED[0] - max(LAGS), SCORED[-1] + 1)]
    predicted = np.array([step["value"].value for step in steps[max(LAGS) :]])
    return ndei(predicted, series[SCORED + ahead]), int(steps[-1]["rules"].value)


def linear_mackey_glass(series: Array, ahead: int) -> float:
    x = extended(lagged(series[:, None], [(0, lag) for lag in LAGS]))
    parameters = np.linalg.lstsq(x[LEARNED], series[LEARNED + ahead])[0]
    return ndei(x[SCORED] @ parameters, series[SCORED + ahead])


def gas_furnace(table: Array, choices: Choices) -> tuple[float, int]:
    """RMSE from row 21 and rules, each row predicted before it is learned."""
    bench = Bench(Ets, {"target": "co2", "regressors": FURNACE, **choices}, period=9)
    steps = [bench.step({"gas": gas, "co2": co2}) for gas, co2 in table]
    errors = np.array([step["value"].value for step in steps[20:]]) - table[20:, 1]
    return float(np.sqrt(np.mean(errors**2))), int(steps[-1]["rules"].value)


def linear_gas_furnace(table: Array) -> float:
    x, y = extended(lagged(table, [(1, 1), (1, 2), (0, 3), (0, 4)])), table[:, 1]
    errors = [x[k] @ np.linalg.lstsq(x[4:k], y[4:k])[0] - y[k] for k in range(20, len(y))]
    return float(np.sqrt(np.mean(np.square(errors))))


def ndei(predicted: Array, actual: Array) -> float:
    return float(np.sqrt(np.mean((predicted - actual) ** 2)) / actual.std())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--defaults-only", action="store_true")
    arguments = parser.parse_args()
    series = np.loadtxt(arguments.data / "mackey-glass.txt")
    furnace = np.loadtxt(arguments.data / "gas-furnace.csv", delimiter=",")

    def show(*cells: str) -> None:
        print(f"{cells[0]:32}" + "".join(f"{cell:>18}" for cell in cells[1:]), flush=True)

    show("error (rules)", "85 ahead, NDEI", "6 ahead, NDEI", "furnace, RMSE", "CPU s")
    show("target", "0.080 (65)", "0.030 (12)", "0.275 (6)")
    linear = [linear_mackey_glass(series, 85), linear_mackey_glass(series, 6)]
    show("one linear model", *(f"{error:.3f}" for error in [*linear, linear_gas_furnace(furnace)]))
    for name, choices in list(VARIANTS.items())[: 1 if arguments.defaults_only else None]:
        started = time.process_time()
        results = [mackey_glass(series, 85, choices), mackey_glass(series, 6, choices)]
        cells = [f"{error:.3f} ({rules})" for error, rules in results]
        # The furnace starts without a history, so there is nothing to cluster.
        clustered = "first_rules" in choices
        cells.append("" if clustered else "{:.3f} ({})".format(*gas_furnace(furnace, choices)))
        show(name, *cells, f"{time.process_time() - started:.1f}")


if __name__ == "__main__":
    main()
