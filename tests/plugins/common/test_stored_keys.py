"""The keys of what controllers, `ets` and observers store are those of release 0.1.0.

A change here needs a new version number, and code that still reads the old one.
"""

import numpy as np
import pytest

from sidecut.agent.sdk import LabResult
from sidecut.agent.sdk.storage import pack, unpack
from sidecut.agent.sdk.testing import Bench
from sidecut.plugins.control.gpc_plugin import Gpc
from sidecut.plugins.control.step_test_plugin import StepTest
from sidecut.plugins.fuzzy.plugin import Ets
from sidecut.plugins.observers.linear_plugins import Kalman, Luenberger
from sidecut.plugins.observers.nonlinear_plugins import Ekf
from tests.plugins.control.plants import Plant, lag, record
from tests.plugins.observers.plants import SERIES
from tests.plugins.observers.test_hybrid import TABLE, tank_history

LOOP = {"cvs": ["y"], "setpoints": [0], "mvs": ["u"]}
PAST = record(Plant({("y", "u"): lag(1, 0.8)}, 0.01), 300)


def keys(stored):
    """The keys of a dict, or of all dicts in a list, as "key key(inner keys) ..."."""
    if isinstance(stored, list):
        return " ".join(sorted({keys(item) for item in stored} - {""}))
    if not isinstance(stored, dict):
        return ""
    return " ".join(f"{key}({keys(stored[key])})".removesuffix("()") for key in sorted(stored))


def state_of(bench, row):
    for _ in range(3):
        bench.step(row)
    return unpack(pack(bench.plugin.state()))


def test_an_identified_controller():
    bench = Bench(Gpc, LOOP, history=PAST)
    assert keys(bench.train().model) == (
        "mvs outputs(covariance equation(origin rules(cauchy centres consequents premises radii) "
        "scale terms) error prefilter) points version"
    )
    assert keys(state_of(bench, {"y": 0, "u": 0})) == (
        "adapters(delay equations rest) controller(arrays predictor(each)) model rows scans time "
        "tuning version"
    )


def test_a_controller_with_a_given_model():
    bench = Bench(Gpc, LOOP | {"responses": [{"cv": "y", "input": "u", "gain": 1}]})
    assert keys(state_of(bench, {"y": 0, "u": 0})["controller"]) == "arrays predictor(arrays)"


def test_a_step_test():
    settings = {"mvs": {"u": [-1, 1]}, "bands": {"y": [-9, 9]}, "hold": "1min", "duration": "1h"}
    state = state_of(Bench(StepTest, settings), {"y": 0, "u": 0})
    assert keys(state) == "done ended home(u) time version"


def test_an_evolving_model():
    bench = Bench(Ets, {"target": "y", "regressors": {"u": [1]}}, history=PAST)
    model = (
        "model(consequents moments(count mean variance) plain(_covariance _far_for _foci "
        "_next_change _origin _owners _population _radii _recent_error _refusals _samples _scale "
        "_stretching inputs) version)"
    )
    assert keys(bench.train().model) == f"{model} until"
    state = state_of(bench, {"y": 0, "u": 0})
    assert keys(state) == f"{model} recent time until"
    assert np.shape(state["recent"]) == (2, 2, 2)


@pytest.mark.parametrize(
    ("kind", "own"), [(Kalman, "root x"), (Luenberger, "elapsed transition x")]
)
def test_an_observer_with_a_lab_result(kind, own):
    bench, row = Bench(kind, SERIES | {"labs": {"a": "lab"}}), {"feed": 1, "analyser": 0.4}
    state_of(bench, row)
    sampled = bench.time - 30
    bench.lab(LabResult("lab", 0.3, sampled, bench.time))
    state = state_of(bench, row)
    inner = f"cause inputs mean_squares misfits observer({own}) spikes times"
    assert keys(state) == (
        f"journal(checkpoints({inner}) rerun_at rows samples spare({inner})) layout "
        f"tracker({inner}) version"
    )
    assert state["journal"]["samples"] == [[sampled, 1, 0.3]]


def test_a_hybrid_model():
    model = Bench(Ekf, TABLE, history=tank_history()).train().model
    assert keys(model) == "curves(valve(high low weights)) learned(valve) version"
