"""Small plants for closed-loop tests, independent of the models under test."""

import numpy as np

from sidecut.agent.sdk import History
from sidecut.simulators.numerics import held_levels


class Plant:
    """Each output is a sum of a(q⁻¹) y(k) = b(q⁻¹) u(k − 1), given as {(cv, input): (a, b)}."""

    def __init__(self, pairs, noise=0.0, shape=lambda name, value: value, seed=0):
        self.pairs, self.noise, self.shape = pairs, noise, shape
        self.inputs = {name: 0.0 for _, name in pairs}
        self.load = 0.0
        self._random = np.random.default_rng(seed)
        self._past = {key: ([0.0] * len(a), [0.0] * len(b)) for key, (a, b) in pairs.items()}

    def read(self):
        values = {cv: self.noise * self._random.standard_normal() for cv, _ in self.pairs}
        for (cv, _), (outputs, _) in self._past.items():
            values[cv] += outputs[0]
        return values | self.inputs

    def advance(self):
        for key, (a, b) in self.pairs.items():
            outputs, inputs = self._past[key]
            inputs[:] = [self.shape(key[1], self.inputs[key[1]]) + self.load, *inputs[:-1]]
            outputs[:] = [np.dot(b, inputs) - np.dot(a[1:], outputs[:-1]), *outputs[:-1]]


def control(bench, plant, scans, local=(), **tags):
    """Each tag and each output as an array over the scans; outputs start with "."."""
    rows = []
    for _ in range(scans):
        values = plant.read()
        outputs = bench.step(values | tags, local=local)
        rows.append(values | {f".{name}": value.value for name, value in outputs.items()})
        plant.inputs |= bench.applied
        plant.advance()
    return {name: np.array([row.get(name, np.nan) for row in rows]) for name in rows[-1]}


def record(plant, rows=800, *, readback=True, seed=0, period=60.0, holds=(3, 25)):
    """A multi-level test between −1 and 1."""
    random = np.random.default_rng(seed)
    signals = {name: held_levels(random, rows, (-1, 1), holds) for name in plant.inputs}
    table = []
    for row in range(rows):
        values = plant.read()
        plant.inputs = {name: signal[row] for name, signal in signals.items()}
        table.append(values if readback else values | plant.inputs)
        plant.advance()
    columns = {name: np.array([values[name] for values in table]) for name in table[0]}
    return History(period * (rows - 1), period * np.arange(rows), columns)


def lag(gain=1.0, pole=0.9, delay=0):
    return [1, -pole], [0.0] * delay + [gain * (1 - pole)]
