import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecut.agent.sdk.testing import Bench
from sidecut.plugins.observers.linear_plugins import Kalman, Luenberger
from sidecut.plugins.observers.nonlinear_plugins import Ekf, Geometric, HighGain, SlidingMode
from sidecut.plugins.observers.systems.observability import observability
from tests.plugins.observers.plants import REACTOR, SERIES, Heater, Series, named, values

FROM_A = {**SERIES, "model": {**SERIES["model"], "C": [[1, 0]]}}
MODEL_FROM_A = {"model": named(Series), "inputs": ["feed"], "measured": {"a": "analyser"}}
ALL = [(kind, FROM_A) for kind in (Kalman, Luenberger)] + [
    (kind, MODEL_FROM_A) for kind in (Ekf, HighGain, Geometric, SlidingMode)
]


def test_the_papers_reactor():
    a = np.array([[-3.0, 0], [2, -1.5]])
    assert observability([(a, np.array([[1.0, 0]]))]).rank == 1
    assert observability([(a, np.array([[0, 1.0]]))]).rank == 2


@pytest.mark.parametrize(("kind", "table"), ALL)
def test_an_unseen_state_is_named_and_can_be_accepted(kind, table):
    with pytest.raises(ValueError, match=r'^b cannot be seen.*rank 1 of 2.*open_loop = \["b"\]'):
        Bench(kind, table)
    bench = Bench(kind, {**table, "open_loop": ["b"]})
    for _ in range(70):
        outputs = bench.step({"feed": 9, "analyser": 3})
    np.testing.assert_allclose(values(outputs, "a", "b"), [3, 4], rtol=1e-3)


def test_an_unseen_state_that_does_not_decay_is_refused():
    model = {**FROM_A["model"], "A": [[-0.3, 0], [0.2, 0]]}
    with pytest.raises(ValueError, match=r"^b cannot be seen.*never die out"):
        Bench(Kalman, {**FROM_A, "model": model, "open_loop": ["b"]})


def test_a_lab_counts_for_the_filters_only():
    Bench(Kalman, {**FROM_A, "labs": {"b": "lab"}})
    with pytest.raises(ValueError, match="b cannot be seen"):
        Bench(Luenberger, {**FROM_A, "labs": {"b": "lab"}})


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(0, 3), st.booleans())
def test_rank_does_not_depend_on_units_or_coordinates(seed, seen, hidden, mixed):
    random, size = np.random.default_rng(seed), seen + hidden
    a, c = random.normal(size=(size, size)), random.normal(size=(1 + seed % 2, size))
    a[:seen, seen:] = c[:, seen:] = 0
    turn = np.linalg.qr(random.normal(size=(size, size)))[0] if mixed else np.eye(size)
    units, per = 10 ** random.uniform(-9, 9, size), 10 ** random.uniform(-6, 6)
    a = turn @ a @ turn.T * units / units[:, None] * per
    found = observability([(a, c @ turn.T * units * 10 ** random.uniform(-9, 9, (len(c), 1)))])
    assert found.rank == seen
    assert found.unseen == list(range(0 if mixed and hidden else seen, size))


def test_a_long_column_is_seen_from_one_end():
    a = np.eye(40, k=1) + 2 * np.eye(40, k=-1) - 3 * np.eye(40)
    assert observability([(a, np.eye(40)[:1])]).rank == 40
    assert observability([(np.eye(40) + 1e-7 * a, np.eye(40)[:1])], discrete=True).rank == 40


def test_twin_tanks_are_not_told_apart_by_their_sum():
    found = observability([(np.diag([-0.1 - 0.2, -0.3, -1]), np.array([[1, 1e6, 1.0]]))])
    assert (found.rank, found.unseen, found.detectable) == (2, [0, 1], True)


def test_parameters_are_judged_under_moving_inputs():
    table = {"model": named(Heater), "inputs": ["power"], "measured": ["temperature"]}
    Bench(Ekf, {**table, "estimate": ["efficiency", "ambient"]})
    with pytest.raises(ValueError, match=r"^area, transfer cannot be seen.*rank 2 of 3"):
        Bench(Ekf, {**table, "estimate": ["area", "transfer"]})


def test_the_reactor_is_seen_from_its_temperature():
    Bench(Ekf, {**REACTOR, "estimate": ["T0"]})
    Bench(Ekf, {**REACTOR, "measured": ["TK"], "estimate": ["activity"]})
