import numpy as np

from sidecut.plugins.fuzzy.least_squares import MAX_VARIANCE, fit_global, fit_local, inherit, update
from sidecut.plugins.fuzzy.rules import RuleBase, extended


def three_rules():
    random = np.random.default_rng(0)
    centres = np.array([[-1.0], [0], [1]])
    rules = RuleBase(np.array([0]), centres, np.ones((3, 1)), random.normal(size=(3, 3, 1)))
    return rules, random.normal(size=(400, 2)), random


def test_recursion_equals_the_batch_solution():
    random = np.random.default_rng(0)
    psi, y = random.normal(size=(60, 4)), random.normal(size=(60, 2))
    parameters, covariance = np.zeros((4, 2)), 100 * np.eye(4)
    for row in range(60):
        update(parameters, covariance, psi[row], y[row], 1.0)
    information = psi.T @ psi + np.eye(4) / 100
    np.testing.assert_allclose(parameters, np.linalg.solve(information, psi.T @ y), atol=1e-9)
    np.testing.assert_allclose(covariance, np.linalg.inv(information), atol=1e-9)


def test_forgetting_follows_a_change_and_stays_bounded_when_quiet():
    random = np.random.default_rng(0)
    parameters, covariance = np.zeros((2, 1)), MAX_VARIANCE * np.eye(2)
    for gain in (1.0, 3.0):
        for psi in random.normal(size=(500, 2)):
            update(parameters, covariance, psi, gain * psi[:1], 0.95)
    np.testing.assert_allclose(parameters[:, 0], [3, 0], atol=1e-3)
    before = covariance.trace()
    for _ in range(5000):
        update(parameters, covariance, np.ones(2), np.array([3.0]), 0.95)
    assert covariance.trace() < 2 * before


def test_global_fit_recovers_the_rules():
    rules, x, _ = three_rules()
    fit = fit_global(rules.regressors(x), rules.predict(x), 3)
    np.testing.assert_allclose(fit.parameters.reshape(3, 3, 1), rules.consequents, atol=1e-3)


def test_rules_do_not_differ_on_a_noisy_linear_plant():
    rules, x, random = three_rules()
    y = x @ [[1.0], [2.0]] + random.normal(size=(400, 1))
    fit = fit_global(rules.regressors(x), y, 3)
    plain = np.linalg.lstsq(rules.regressors(x), y)[0]
    spread, plain_spread = (np.ptp(p.reshape(3, 3), axis=0).max() for p in (fit.parameters, plain))
    assert spread < 0.3 * plain_spread
    assert 0.85 < fit.error < 1.2


def test_local_fit_is_weighted_least_squares():
    rules, x, _ = three_rules()
    y, weights = rules.predict(x), rules.weights(x)
    root = np.sqrt(weights[:, 1:2])
    expected = np.linalg.lstsq(root * extended(x), root * y)[0]
    np.testing.assert_allclose(
        fit_local(extended(x), weights, y).parameters[1], expected, atol=1e-5
    )


def test_a_new_rule_inherits_the_blend_and_can_still_learn():
    parameters, covariance = inherit(np.array([[1.0], [3.0]]), np.eye(2), np.array([0.75, 0.25]))
    np.testing.assert_allclose(parameters[:, 0], [1, 3, 1.5])
    assert np.linalg.eigvalsh(covariance).min() > 0.1
