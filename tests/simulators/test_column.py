import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from sidecut.simulators import column

SETTLED = {
    3: [98.37, 92.99, 83.20, 76.43, 70.64, 67.65, 66.12, 65.30],
    5: [85.65, 76.66, 73.45, 72.55, 68.25, 66.30, 65.38, 64.93],
}


def test_boiling_points_are_those_of_methanol_and_water():
    temperature, vapour = column.bubble_point(np.array([0.0, 0.3, 1.0]))
    assert temperature == pytest.approx([100.0, 78.0, 64.6], abs=0.2)
    assert vapour[[0, 2]] == pytest.approx([0, 1])


def test_the_table_is_as_good_as_the_equations():
    liquid = np.random.default_rng(0).random(500) ** 3
    assert column.temperatures(liquid) == pytest.approx(column.bubble_point(liquid)[0], abs=1e-5)


@pytest.mark.parametrize(("start", "reflux"), [(5, 3), (3, 5)])
def test_it_starts_and_settles_at_the_check_values(start, reflux):
    plant = column.Column(reflux=start)
    assert plant.truth() == pytest.approx(SETTLED[start], abs=0.006)
    plant.reflux = reflux
    plant.step(3 * 3600)
    assert plant.truth() == pytest.approx(SETTLED[reflux], abs=0.006)


def test_methanol_is_conserved():
    states = np.random.default_rng(0).random((5, 8))
    gained = column.rates(states, 2.0, 0.25) @ [30, 5, 5, 5, 5, 5, 5, 15]
    top = column.bubble_point(states[:, -1])[1]
    assert gained == pytest.approx(15 * 0.25 - 6 * top - 9 * states[:, 0], abs=1e-5)


def test_steps_between_all_corners_match_an_adaptive_solver():
    corners = list(itertools.product(column.REFLUX_LIMITS, column.FEED_FRACTION_LIMITS))
    for before, after in itertools.permutations(corners, 2):
        plant = column.Column(0, *before)
        plant.reflux, plant.feed_fraction = after
        for seconds in (15, 120):
            expected = solve_ivp(
                lambda _, state, *inputs: column.rates(state, *inputs),
                (0, seconds / 60),
                plant.state,
                args=after,
                rtol=1e-7,
                atol=1e-9,
            ).y[:, -1]
            plant.step(seconds)
            assert plant.truth() == pytest.approx(column.temperatures(expected), abs=0.02)


def test_a_run_has_a_degree_of_noise_and_follows_the_feed():
    true, measured = column.Column(1).run(np.full(200, 3.0), np.full(200, 0.25))
    assert true[0] == pytest.approx(SETTLED[3], abs=0.006)
    assert (true[-1] > true[0]).all()
    assert np.std(measured - true) == pytest.approx(1, rel=0.1)


def test_a_reflux_outside_the_model_is_refused():
    with pytest.raises(ValueError, match=r"reflux is 0\.1"):
        column.Column(reflux=0.1)
