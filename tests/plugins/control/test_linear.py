import numpy as np
import pytest
from scipy import signal

from sidecut.plugins.control.models.linear import (
    LinearPredictor,
    StateSpaceModel,
    Transfer,
    lags_in_series,
)
from tests.plugins.control.diophantine import carima_prediction, solve_diophantine


def test_the_diophantine_identity_holds():
    a = np.array([1, -1.5, 0.7])
    e, f = solve_diophantine(a, 5)
    total = np.convolve(e, np.convolve(a, [1, -1])) + np.pad(f, (5, 0))
    np.testing.assert_allclose(total, np.eye(8)[0], atol=1e-12)


@pytest.mark.parametrize(
    ("a", "b"),
    [([1, -0.8], [0.4, 0.6]), ([1, -1.5, 0.7], [0, 0, -1, 1.5]), ([1, -1.1], [0.3]), ([1], [1, 2])],
    ids=["lag", "inverse response with dead time", "unstable", "finite response"],
)
def test_diophantine_and_state_space_predictions_agree(a, b):
    a, b, random = np.array(a, float), np.array(b, float), np.random.default_rng(0)
    model = StateSpaceModel.from_transfers([Transfer(0, 0, a, b)], 1, 1)
    # CARIMA with C = 1 is the Kalman filter without measurement noise.
    predictor = LinearPredictor(model, scans=8, settling=8, drift=1e6)
    outputs, inputs = random.normal(size=(2, 25))
    for output, applied in zip(outputs, inputs, strict=True):
        predictor.observe(np.array([output]), np.array([applied]))
    ours = predictor.linearise(np.zeros((3, 1)), np.zeros((8, 1)))
    clarkes = carima_prediction(a, b, outputs[::-1], np.diff(inputs)[::-1], 8, 3)
    np.testing.assert_allclose(ours.free, clarkes.free, atol=1e-5)
    np.testing.assert_allclose(ours.dynamic, clarkes.dynamic, atol=1e-9)


@pytest.mark.parametrize("time_constants", [[5.0], [5.0, 5.0], [8.0, 3.0, 0.5]])
def test_lags_in_series_equal_the_continuous_response(time_constants):
    model = StateSpaceModel.from_transfers(
        [Transfer(0, 0, *lags_in_series(2, time_constants))], 1, 1
    )
    denominator = np.poly(-1 / np.array(time_constants)) * np.prod(time_constants)
    _, expected = signal.step(([2], denominator), T=np.arange(31))
    np.testing.assert_allclose(model.step_responses(30)[:, 0, 0], expected[1:], atol=1e-8)


def test_dead_times_shift_each_inputs_response():
    a, b, c = np.array([[0.5, 0.2], [0, 0.9]]), np.array([[1.0, 0], [0.3, 1]]), np.eye(2)
    plain, late = (
        StateSpaceModel.from_matrices(a, b, c, d).step_responses(9) for d in ([0, 0], [3, 1])
    )
    np.testing.assert_allclose(late[3:, :, 0], plain[:-3, :, 0])
    np.testing.assert_allclose(late[1:, :, 1], plain[:-1, :, 1])
    assert not late[:3, :, 0].any()
