"""A small simulated plant with a known answer, for the soft sensor's tests."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from sidecut.agent.sdk import History, LabResult
from sidecut.agent.sdk.testing import Bench
from sidecut.plugins.soft_sensor.plugin import SoftSensor

TAGS = ["major", "minor", "idle"]


def coloured_noise(rng, rows, memory):
    """Coloured noise of standard deviation 1 that forgets in `memory` rows."""
    pole = np.exp(-1 / memory)
    return lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(rows))


@dataclass
class Plant:
    """truth = 50 + 4 major (8 rows earlier) − minor (now) + drift. A sample every 20 rows."""

    seed: int = 0
    results: int = 60
    period: float = 60.0
    drift: float = 0.5
    noise: float = 0.2

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.row = self.results * 20 + 10
        """The next row to scan."""
        rows = self.row + 1200
        self.times = 1.7e9 + self.period * np.arange(rows)
        self.columns = {tag: coloured_noise(rng, rows, 15) for tag in TAGS}
        self.truth = 50 + 4 * np.roll(self.columns["major"], 8) - self.columns["minor"]
        self.truth += self.drift * coloured_noise(rng, rows, 400)
        self.measured = self.truth + self.noise * rng.standard_normal(rows)
        self.labs = [self.lab(row) for row in range(20, self.row, 20)]

    def lab(self, row, offset=0.0, **changes):
        time = self.times[row]
        value = changes.pop("value", self.measured[row] + offset)
        return LabResult("y", float(value), time, time + 5 * self.period, **changes)

    def history(self):
        columns = {tag: column[: self.row] for tag, column in self.columns.items()}
        return History(self.times[self.row - 1], self.times[: self.row], columns, self.labs)

    def settings(self, **changes):
        horizon = f"{30 * self.period:.0f}s"
        return {"inputs": list(self.columns), "lab": "y", "max_delay": horizon, **changes}

    def bench(self, **changes):
        settings = self.settings(**changes)
        return Bench(SoftSensor, settings, period=self.period, history=self.history())

    def trained(self, **changes):
        bench = self.bench(**changes)
        bench.train()
        return bench

    def values(self, row):
        return {tag: column[row] for tag, column in self.columns.items()}

    def step(self, bench, **changes):
        self.row += 1
        return bench.step({**self.values(self.row - 1), **changes})

    def errors(self, bench, rows, labs=False):
        """Scan on, optionally with lab results and retraining; estimate minus truth."""
        errors = []
        for row in range(self.row, self.row + rows):
            errors.append(self.step(bench)["value"].value - self.truth[row])
            if labs and row % 20 == 5:
                bench.lab(self.lab(row - 5))
                bench.train()
        return np.array(errors)


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))
