from dataclasses import replace

import numpy as np
import pytest

from sidecut.plugins.fuzzy.rules import RuleBase

X = np.array([0.3, -0.4, 0.8])


@pytest.fixture(params=[False, True], ids=["gaussian", "cauchy"])
def rules(request):
    random = np.random.default_rng(1)
    centres, radii = random.normal(size=(4, 2)), random.uniform(0.7, 2, (4, 2))
    return RuleBase(np.array([2, 0]), centres, radii, random.normal(size=(4, 4, 2)), request.param)


def test_prediction_is_the_weighted_mean_of_the_rules(rules):
    squares = ((X[[2, 0]] - rules.centres) / rules.radii) ** 2
    activations = (1 / (1 + squares) if rules.cauchy else np.exp(-squares)).prod(axis=1)
    own = [X @ theta[:3] + theta[3] for theta in rules.consequents]
    np.testing.assert_allclose(rules.predict(X), np.average(own, axis=0, weights=activations))


def test_slopes_equal_finite_differences(rules):
    y, slopes = rules.linearise(X[None])
    steps = 1e-6 * np.eye(3)
    np.testing.assert_allclose(y[0], rules.predict(X))
    expected = (rules.predict(X + steps) - rules.predict(X - steps)) / 2e-6
    np.testing.assert_allclose(slopes[0], expected, atol=1e-7)


def test_blended_slopes_are_the_rules_own(rules):
    expected = np.tensordot(rules.weights(X), rules.consequents[:, :3], 1)
    np.testing.assert_allclose(rules.linearise(X[None], blend_only=True)[1][0], expected)


def test_premise_gradients_equal_finite_differences(rules):
    for field, gradient in zip(("centres", "radii"), rules.premise_gradients(X), strict=True):
        for place in np.ndindex(4, 2):
            moved = getattr(rules, field).copy()
            moved[place] += 1e-7
            change = replace(rules, **{field: moved}).predict(X) - rules.predict(X)
            np.testing.assert_allclose(gradient[place], change / 1e-7, atol=1e-5)


def test_rescaled_rules_predict_the_same(rules):
    origin, scale = np.array([380, -4000, 2, 50, 0.1]), np.array([5, 900, 0.01, 3, 7])
    predicted = rules.rescaled(origin, scale).predict(origin[:3] + scale[:3] * X)
    np.testing.assert_allclose(predicted, origin[3:] + scale[3:] * rules.predict(X))


def test_weights_sum_to_one_far_from_every_rule(rules):
    assert rules.weights(X * 1e6).sum() == pytest.approx(1)
