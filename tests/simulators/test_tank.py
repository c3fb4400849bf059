import numpy as np
import pytest

from sidecut.simulators.tank import Tank, random_inflows


def test_draining_follows_the_closed_form():
    plant = Tank(inflow=1.0)
    true, _ = plant.run(np.zeros(60))
    assert true[:, 1] == pytest.approx(np.maximum(1 - 0.025 * np.arange(60), 0) ** 2, abs=1e-4)


def test_it_settles_where_outflow_equals_inflow():
    plant = Tank()
    plant.inflow = 0.9
    plant.step(600)
    assert plant.truth() == pytest.approx([0.9, 0.81, 0.9])


def test_the_noise_has_the_papers_variance():
    true, measured = Tank().run(random_inflows(np.random.default_rng(0), 3000))
    assert np.var(measured - true, axis=0) == pytest.approx([0.0025] * 3, rel=0.1)


def test_ramps_pass_through_the_levels_that_steps_hold():
    steps = random_inflows(np.random.default_rng(0), 500)
    ramps = random_inflows(np.random.default_rng(0), 500, ramps=True)
    assert np.flatnonzero(np.diff(steps)).tolist() == list(range(49, 499, 50))
    assert ramps[::50] == pytest.approx(steps[::50])
    assert np.abs(np.diff(ramps)).max() <= 0.7 / 50
