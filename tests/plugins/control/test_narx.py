import numpy as np
import pytest

from sidecut.plugins.control.models.narx import Equation, NarxPredictor, ObserverTuning
from sidecut.plugins.fuzzy.rules import RuleBase

MOVES = np.array([[1.0, -30], [0.5, 20], [-2, 10]])


def predictor(one_step=False):
    random = np.random.default_rng(0)
    consequents = 0.2 * random.normal(size=(3, 6, 1))
    rules = RuleBase(
        np.array([0, 2]), random.normal(size=(3, 2)), np.full((3, 2), 2.0), consequents
    )
    terms = np.array([(0, 1), (0, 2), (1, 0), (1, 1), (2, 2)])
    equation = Equation(terms, rules, np.array([100.0, 10, -500]), np.array([5.0, 3, 100]))
    result = NarxPredictor([equation], [ObserverTuning(0.5, 0.8, 0.9, 0.1)], one_step=one_step)
    result.reset(np.array([101.0]), np.array([10.0, -500]))
    for _ in range(5):
        result.observe(100 + random.normal(size=1), [10, -500] + random.normal(size=2) * [1, 50])
    return result, equation


def test_the_linearisation_equals_finite_differences_of_the_simulation():
    model, _ = predictor()
    trajectory = model.simulate(MOVES[None], 8)[0]
    prediction = model.linearise(MOVES, trajectory)
    np.testing.assert_allclose(prediction.after(MOVES), trajectory)
    nudged = model.simulate(MOVES + 1e-6 * np.eye(6).reshape(6, 3, 2), 8)
    expected = ((nudged - trajectory) / 1e-6).transpose(1, 2, 0).reshape(8, 1, 3, 2)
    np.testing.assert_allclose(prediction.dynamic, expected, atol=1e-6)


def test_a_poor_guess_of_the_trajectory_converges():
    model, _ = predictor()
    trajectory = np.full((8, 1), 104.0)
    for _ in range(4):
        trajectory = model.linearise(MOVES, trajectory).after(MOVES)
    np.testing.assert_allclose(trajectory, model.simulate(MOVES[None], 8)[0], atol=1e-6)


def test_one_step_linearisation_is_one_linear_model_for_the_whole_horizon():
    model, _ = predictor(one_step=True)
    first, second = (model.linearise(k * MOVES, np.full((8, 1), 99.0 + k)) for k in (0, 3))
    np.testing.assert_allclose(first.free, second.free)
    np.testing.assert_allclose(first.dynamic[:-1, :, 0], first.dynamic[1:, :, 1], atol=1e-12)
    assert first.free[0] == pytest.approx(model.simulate(0 * MOVES[None], 1)[0, 0])


def test_at_rest_it_predicts_no_change():
    model, _ = predictor()
    model.reset(np.array([107.0]), np.array([12.0, -400]))
    np.testing.assert_allclose(model.simulate(0 * MOVES[None], 8), 107, atol=1e-4)
