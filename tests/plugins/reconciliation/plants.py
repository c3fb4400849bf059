"""Recorded plants and a runner, shared by the plugins' tests."""

import copy
from unittest.mock import patch

import numpy as np

from sidecut.agent.sdk import History
from sidecut.agent.sdk.testing import Bench
from sidecut.plugins.reconciliation.recurrent import train as recurrent_training
from sidecut.plugins.reconciliation.state_space import train as state_space_training
from sidecut.simulators.tank import Tank, random_inflows

TANK = ["qi", "h", "q"]


def tank(seed, rows):
    return Tank(seed).run(random_inflows(np.random.default_rng(seed), rows))


def history(columns, times=None):
    if times is None:
        times = 60.0 * np.arange(len(next(iter(columns.values()))))
    return History(times[-1], times, columns)


def trained(kind, settings, columns, times=None, period=60.0, steps=recurrent_training.STEPS):
    """Fewer `steps` make a test quick where it needs no more than a fair network."""
    bench = Bench(kind, settings, history=history(columns, times), period=period)
    with (
        patch.object(recurrent_training, "STEPS", steps),
        patch.object(state_space_training, "STEPS", 4 * steps),
    ):
        result = bench.train()
    bench._start()  # once, and not in every copy
    return bench, result


def run(bench, tags, table):
    """A copy's values and qualities, and the copy."""
    bench = copy.deepcopy(bench)
    rows = [list(bench.step(dict(zip(tags, row, strict=True))).values()) for row in table]
    values = np.array([[output.value for output in row] for row in rows])
    return values, np.array([[output.quality for output in row] for row in rows]), bench


def rms(errors, axis=0):
    return np.sqrt(np.mean(errors**2, axis=axis))
