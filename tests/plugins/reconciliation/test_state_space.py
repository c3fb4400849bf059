import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.signal import lfilter

from sidecut.plugins.reconciliation.data.rows import TrainingRows
from sidecut.plugins.reconciliation.data.series import noise_variance
from sidecut.plugins.reconciliation.model import Architecture
from sidecut.plugins.reconciliation.online.reconciler import Reconciler
from sidecut.plugins.reconciliation.recurrent.network import SequenceBatch, predictions
from sidecut.plugins.reconciliation.state_space import train as state_space_training
from sidecut.plugins.reconciliation.state_space.dynamics import Dynamics
from sidecut.plugins.reconciliation.state_space.identification import Identification, Observations
from sidecut.plugins.reconciliation.state_space.imm_ekf import ImmEkf
from sidecut.plugins.reconciliation.training import train
from sidecut.simulators.numerics import held_levels
from tests.plugins.reconciliation.plants import rms

DYNAMICS = Dynamics(tags=2, hidden=0, disturbances=1, inputs=0, delays=1, layers=1, neurons=1)
EKF = ImmEkf(np.array([2.0, 2.0]), DYNAMICS)  # a state is the tag's value
LAGS = np.array([[0.9, 0, 0.1], [0.2, 0.8, 0], [0, 0, 1]])


def linear(transition, process_noise, step):
    weights = {name: 0 * w for name, w in DYNAMICS.first_weights(np.random.default_rng(0)).items()}
    weights["out"][:, :3] = (transition - np.eye(3))[:2]
    return weights | {
        "mean": np.zeros(3),
        "covariance": np.eye(3),
        "range": np.outer([-1, 1], [13, 13, 13]),
        "noise": np.array([1.0, 0.5]),
        "process_noise": np.array(process_noise),
        "model_error": np.zeros(1),
        "step_probability": np.array([0.005]),
        "step": np.array([step]),
    }


def predicted(weights, measured, seen=None):
    """For `measured` of the shape (rows, 2, runs)."""
    seen = np.ones_like(measured) if seen is None else seen
    inputs = np.zeros((len(measured), 0, measured.shape[2]))
    return predictions(EKF, weights, SequenceBatch(measured * seen, seen, inputs, measured[0]))


@pytest.mark.parametrize("sensors", [[0, 1], [1]])
def test_without_steps_it_settles_on_the_kalman_gain_of_its_sensors(sensors):
    weights, sees = linear(LAGS, [0.02, 0.01, 0.03], 0.0), np.eye(3)[sensors]
    noise = np.diag(weights["noise"][sensors])
    prior = solve_discrete_are(LAGS.T, sees.T, np.diag(weights["process_noise"]), noise)
    gain = prior @ sees.T @ np.linalg.inv(sees @ prior @ sees.T + noise)
    measured, seen = np.zeros((2, 122, 2, 1))
    measured[120, :, 0], seen[:, sensors] = [1.0, -0.5], 1
    expected = LAGS @ gain @ measured[120, sensors, 0]
    assert predicted(weights, measured, seen)[121, :, 0] == pytest.approx(expected[:2], rel=1e-5)


def test_on_a_stepping_disturbance_it_beats_every_single_kalman_filter():
    random = np.random.default_rng(0)
    true = np.zeros((500, 3, 6))
    true[:, 2] = np.column_stack([held_levels(random, 500, (-4, 4), (100, 250)) for _ in range(6)])
    for row in range(1, 500):
        true[row, :2] = (LAGS @ true[row - 1])[:2]
    measured = true[:, :2] + random.normal(size=(500, 2, 6)) * [[1], [0.5**0.5]]

    def error(process_noise, step):
        return rms(
            (predicted(linear(LAGS, [0, 0, process_noise], step), measured) - true[:, :2]), None
        )

    assert error(0, 10) < 0.85 * min(
        error(process_noise, 0) for process_noise in (0.01, 0.04, 0.16)
    )


def test_an_unstable_network_without_sensors_stays_finite_and_comes_back():
    measured, seen = np.ones((2, 700, 2, 1))
    seen[1:680] = 0
    found = predicted(linear(np.diag([2.0, 0.5, 1]), [0.1, 0.1, 0], 1.0), measured, seen)
    assert found[679, 0, 0] == 13
    assert np.abs(found[-1]).max() < 3


def test_identification_finds_when_and_how_far_an_unmeasured_load_stepped():
    random = np.random.default_rng(1)
    valve, load = held_levels(random, 500, (-1, 1), (10, 40)), np.repeat([0, 1, -1, 0.5, 0], 100)
    values = lfilter([0, 0.1], [1, -0.9], np.tanh(2 * valve) + load)[:, None]
    inputs = np.column_stack([valve[1:], valve[:-1]])[:, :, None]
    evidence = Observations(values, 0 * values, inputs, np.ones(499, bool), np.array([0.05]))
    fitted = Identification(Dynamics(1, 1, 1, 1, 1, 1, 3), random)
    fitted.take(evidence, values)
    for step in range(30):
        fitted.improve(step / 30)
    found = fitted.states[:, 2]
    assert abs(np.corrcoef(found, load)[0, 1]) > 0.98
    assert sorted(np.argsort(np.abs(np.diff(found)))[-4:]) == pytest.approx(
        [99, 199, 299, 399], abs=1
    )


@pytest.fixture
def reconciled(monkeypatch):
    monkeypatch.setattr(state_space_training, "STEPS", 25)

    def after_600_rows(measured, inputs, reference):
        rows = TrainingRows(measured[:600], inputs[:600], reference[:600])
        names = list("abcd")[: measured.shape[1] + inputs.shape[1]]
        reconciler = Reconciler(train(Architecture("netddr", 3), rows, names).model)
        rest = zip(measured[600:], inputs[600:], strict=True)
        return np.array([reconciler.step(*row).values for row in rest]), reconciler.model

    return after_600_rows


def test_a_process_that_only_wanders_is_filtered_and_a_noise_free_tag_is_kept(reconciled):
    random = np.random.default_rng(2)
    true = np.column_stack([lfilter([0.3], [1, -0.97], random.normal(size=900)), np.arange(900)])
    true[:, 1] = np.sin(true[:, 1] / 20)
    measured = true + random.normal(size=(900, 2)) * [1, 0]
    errors = rms(reconciled(measured, np.zeros((900, 0)), true)[0] - true[600:])
    best = solve_discrete_are([[0.97]], [[1]], [[0.09]], [[1]])[0, 0]
    assert errors[0] < 1.2 * np.sqrt(best / (1 + best))
    assert errors[1] < 1e-9


def test_where_the_inputs_explain_all_no_disturbance_is_learned_even_at_a_gap(reconciled):
    random = np.random.default_rng(3)
    valve = held_levels(random, 1000, (-10, 10), (10, 40))[:, None]
    true = lfilter([0, 0.05], [1, -0.95], valve, axis=0)
    valve, true = (np.delete(each, slice(300, 400), axis=0) for each in (valve, true))
    measured, reference = true + random.normal(size=true.shape), true.copy()
    measured[290:305] = reference[290:305] = np.nan
    values, model = reconciled(measured, valve, reference)
    assert model.weights["step"].size == 0
    assert rms((values - true[600:])[100:])[0] < 0.05


def test_a_reference_lets_it_remove_slow_noise_too(reconciled):
    random = np.random.default_rng(4)
    valve = held_levels(random, 900, (-10, 10), (10, 40))[:, None]
    true = lfilter([0, 0.1], [1, -0.9], valve, axis=0)
    measured = true + lfilter([0.3], [1, -1.2, 0.35], random.normal(size=true.shape), axis=0)
    assert noise_variance(measured[:600, 0]) == 0
    values, _ = reconciled(measured, valve, true)
    assert rms(values - true[600:])[0] < 0.7 * rms(measured - true)[0]
