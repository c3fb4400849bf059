import numpy as np
import pytest

from sidecut.plugins.reconciliation.recurrent.bfgs import FitProblem, Loss, fit_weights
from sidecut.plugins.reconciliation.recurrent.elman import CorrectedElman, PaperElman
from sidecut.plugins.reconciliation.recurrent.network import (
    ForwardPass,
    SequenceBatch,
    flatten,
    unflatten,
)
from sidecut.plugins.reconciliation.recurrent.paper_netddr import NetDdrNetwork

REACH, WIDTH = np.array([6.0, 9.0]), np.array([2.0, 3.0])
NETWORKS = {
    "paper": (PaperElman(REACH, 3), 0),
    "corrected": (CorrectedElman(REACH, 3), 0),
    "netddr": (NetDdrNetwork(REACH, WIDTH, 2, 3, 1, 3), 2),
    "deep netddr": (NetDdrNetwork(REACH, WIDTH, 1, 2, 3, 2), 1),
    "netddr without inputs": (NetDdrNetwork(REACH, WIDTH, 0, 1, 1, 2), 0),
}


def example(name, steps=6, sequences=3):
    network, inputs = NETWORKS[name]
    random = np.random.default_rng(0)
    weights = network.first_weights(np.array([0.3, 0.5]), random)
    weights = {key: w + random.normal(0, 0.1, w.shape) for key, w in weights.items()}
    shape = (steps, 2, sequences)
    seen = (random.random(shape) > 0.2).astype(float)
    measured = random.normal(0, 3, shape) * seen
    batch = SequenceBatch(
        measured, seen, random.normal(size=(steps, inputs, sequences)), measured[0]
    )
    goals = [Loss(random.normal(size=shape), random.random(shape), 2.0) for _ in range(2)]
    return FitProblem(network, batch, *goals), weights


def differences(function, weights):
    vector = flatten(weights)
    return (
        np.array(
            [
                function(unflatten(vector + nudge, weights))
                - function(unflatten(vector - nudge, weights))
                for nudge in 1e-6 * np.eye(len(vector))
            ]
        )
        / 2e-6
    )


@pytest.mark.parametrize("name", NETWORKS)
def test_gradient_matches_finite_differences(name):
    problem, weights = example(name)
    expected = differences(lambda w: problem.cost(problem.run(w)), weights)
    assert problem.gradient(problem.run(weights)) == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_an_unstable_network_stays_bounded_and_keeps_its_exact_gradient():
    problem, weights = example("corrected", steps=12)
    weights["out"][:, :2] += 8 * np.eye(2)
    run = problem.run(weights)
    assert np.abs(run.predicted).max(axis=(0, 2)) == pytest.approx(problem.network.bound[:, 0])
    expected = differences(lambda w: problem.cost(problem.run(w)), weights)
    assert problem.gradient(run) == pytest.approx(expected, rel=1e-4, abs=1e-5)


def test_curvature_approaches_the_gauss_newton_matrix():
    problem, weights = example("paper")
    problem = FitProblem(problem.network, problem.batch, problem.prediction)
    run = problem.run(weights)
    root = np.sqrt(problem.prediction.robust_weight(run.predicted))
    jacobian = differences(lambda w: (root * problem.run(w).predicted).ravel(), weights)
    exact = jacobian @ jacobian.T
    estimate = problem.curvature(run, 400, np.random.default_rng(1))
    assert np.linalg.norm(estimate - exact) < 0.12 * np.linalg.norm(exact)


def test_paper_form_is_gaussian_layers_with_a_context():
    problem, weights = example("paper", sequences=1)
    batch = problem.batch
    batch = SequenceBatch(batch.measured, np.ones_like(batch.seen), batch.inputs, batch.level)
    context, expected = np.full(3, 0.5), []
    for row in batch.measured[:-1, :, 0]:
        context = np.exp(-((weights["hidden"] @ [*row / (3 * REACH), *context - 0.5, 1]) ** 2))
        expected.append((np.exp(-((weights["out"] @ [*context - 0.5, 1]) ** 2)) - 0.5) * 3 * REACH)
    assert ForwardPass(problem.network, weights, batch).predicted[1:, :, 0] == pytest.approx(
        np.array(expected)
    )


def test_netddr_predicts_affinely_in_the_present_inputs():
    problem, weights = example("netddr")

    def last_prediction(inputs):
        problem.batch.inputs[-1] = np.reshape(inputs, (2, 1))
        return problem.run(weights).predicted[-1]

    f, first, second = (last_prediction(u) for u in ([0, 0], [1, 0], [0, 1]))
    assert np.abs(first - f).max() > 0.01
    assert last_prediction([2, -3]) == pytest.approx(f + 2 * (first - f) - 3 * (second - f))


def test_training_finds_the_kalman_filter_of_a_random_walk():
    random = np.random.default_rng(0)
    walk = np.cumsum(random.normal(0, 0.3, (80, 1, 150)), axis=0)
    measured = walk + random.normal(size=walk.shape)
    batch = SequenceBatch(measured, np.ones_like(walk), np.zeros((80, 0, 150)), walk[0])
    network = CorrectedElman(np.array([10.0]), 1)
    problem = FitProblem(network, batch, Loss(measured, np.ones_like(walk), 50.0))
    start = network.first_weights(np.array([0.9]), random)
    weights = fit_weights(problem, start, start, 1.0, 20, random)
    riccati = (0.09 + np.sqrt(0.09**2 + 4 * 0.09)) / 2
    error = (problem.run(weights).predicted - walk)[10:]
    assert np.mean(error**2) == pytest.approx(riccati, rel=0.08)
