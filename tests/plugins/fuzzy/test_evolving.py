import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecut.plugins.fuzzy.evolving import EvolvingModel, Options
from sidecut.plugins.fuzzy.rules import extended


def surface(x):
    return np.stack([np.sin(2 * x[..., 0]) + x[..., 0] * x[..., 1], x[..., 1] ** 2], axis=-1)


SAMPLES = np.random.default_rng(0).uniform(-1.5, 1.5, (700, 2))
TRAIN, TEST = SAMPLES[:500], SAMPLES[500:]


def taught(options=None, x=TRAIN, y=None):
    y = surface(x) if y is None else y
    model = EvolvingModel(x.shape[1], y.shape[1], options)
    for row in range(len(x)):
        model.learn(x[row], y[row])
    return model


def error(model):
    return np.sqrt(np.mean((model.predict(TEST) - surface(TEST)) ** 2)) / surface(TEST).std()


def test_it_learns_two_curved_outputs():
    assert error(taught()) < 0.04


@pytest.mark.parametrize(
    "options",
    [
        *(Options(criterion=name) for name in [*"ABCEG", "simplified"]),
        Options(local=True),
        Options(adaptive_radii=False),
    ],
)
def test_every_variant_beats_one_linear_model(options):
    # D is left out: it moves a rule where the others add one, and may end with a single rule.
    # Potentials favour dense places, so they found rules when the operating point wanders.
    wandering = TRAIN[np.argsort(TRAIN[:250, 0])]
    linear = np.linalg.lstsq(extended(wandering), surface(wandering))[0]
    baseline = np.std(extended(TEST) @ linear - surface(TEST)) / surface(TEST).std()
    assert error(taught(options, wandering)) < 0.9 * baseline


def test_units_do_not_matter():
    x = TRAIN[:200]
    plain, raw = taught(x=x), taught(x=x * [1e3, 1e-3] + [-4000, 1], y=surface(x) * 50 + 380)
    predicted = raw.predict(TEST * [1e3, 1e-3] + [-4000, 1])
    np.testing.assert_allclose((predicted - 380) / 50, plain.predict(TEST), atol=1e-4)
    np.testing.assert_allclose(raw.rules.predict(TEST * [1e3, 1e-3] + [-4000, 1]), predicted)


def test_rules_are_bounded():
    assert len(taught(Options(max_rules=4))) == 4


def test_a_quiet_spell_and_spikes_erase_nothing():
    model, random = taught(Options(memory=500, forgetting=0.98)), np.random.default_rng(1)
    for count in range(1500):
        x = 0.5 + 1e-3 * random.normal(size=2)
        model.learn(x, surface(x) + 1e-2 * random.normal(size=2) + 1e6 * (count % 500 == 7))
    for x in TRAIN[:30]:
        model.learn(x, surface(x))
    assert error(model) < 0.05


def test_rules_spent_on_noise_are_pruned_when_the_plant_starts_to_move():
    quiet = 1e-3 * TRAIN[:300]
    x, y = np.vstack([quiet, TRAIN]), np.vstack([1e-3 * surface(TRAIN[:300]), surface(TRAIN)])
    assert error(taught(Options(max_rules=12), x, y)) < 0.3


@settings(max_examples=30)
@given(st.lists(st.tuples(*[st.floats() | st.sampled_from([0.0, 1.0])] * 3), max_size=30))
def test_no_samples_break_it(rows):
    table = np.array([(1.0, 2.0, 3.0), *rows])
    model = taught(x=table[:, :2], y=table[:, 2:])
    assert np.isfinite(model.predict(table[0, :2])).all()
