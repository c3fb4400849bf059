import numpy as np
import pytest

from sidecut.plugins.reconciliation.recurrent.network import flatten, unflatten
from sidecut.plugins.reconciliation.state_space.dynamics import Dynamics, Linearisation

shapes = pytest.mark.parametrize(
    "dynamics",
    [Dynamics.of(2, 2, 3, 1, 3), Dynamics.of(4, 1, 1, 3, 2), Dynamics.of(1, 0, 2, 1, 2)],
    ids=["two inputs", "deep", "no inputs"],
)


def example(dynamics, rows=4):
    random = np.random.default_rng(0)
    first = dynamics.first_weights(random)
    weights = {name: w + random.normal(0, 0.2, w.shape) for name, w in first.items()}
    inputs = random.normal(size=(rows, dynamics.delays + 1, dynamics.inputs))
    return weights, random.normal(size=(rows, dynamics.size)), inputs, random


def differences(function, size):
    slopes = [(function(nudge) - function(-nudge)) / 2e-6 for nudge in 1e-6 * np.eye(size)]
    return np.stack(slopes, axis=-1)


@shapes
def test_all_derivatives_match_finite_differences(dynamics):
    weights, states, inputs, random = example(dynamics)
    step, vector = Linearisation(dynamics, weights, states, inputs), flatten(weights)
    by_states = differences(
        lambda nudge: Linearisation(dynamics, weights, states + nudge, inputs).change, dynamics.size
    )
    by_weights = differences(
        lambda nudge: (
            Linearisation(dynamics, unflatten(vector + nudge, weights), states, inputs).change
        ),
        len(vector),
    )
    mix, nudge = random.normal(size=(4, 3, dynamics.size)), random.normal(size=len(vector))
    pairs = [
        (step.transition, np.eye(dynamics.size) + by_states),
        (step.by_weights(slice(1, 3), mix[1:3]), (mix @ by_weights)[1:3]),
        (step.forward(unflatten(nudge, weights)), by_weights @ nudge),
        (step.back(mix[:, 0])[0], (mix @ by_weights)[:, 0].sum(0)),
        (step.back(mix[:, 0])[1], (mix @ by_states)[:, 0]),
    ]
    for got, expected in pairs:
        assert got == pytest.approx(expected, abs=1e-6)


@shapes
def test_rescaled_weights_are_the_same_process(dynamics):
    weights, states, inputs, random = example(dynamics)
    centre, factor = random.normal(size=dynamics.size), random.uniform(0.5, 2, dynamics.size)
    rescaled = dynamics.rescaled(weights, centre, factor)
    change = Linearisation(dynamics, rescaled, (states - centre) / factor, inputs).change
    assert change * factor == pytest.approx(Linearisation(dynamics, weights, states, inputs).change)
