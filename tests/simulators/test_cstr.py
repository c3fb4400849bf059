import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from sidecut.simulators import cstr


def test_it_settles_at_the_published_steady_state():
    plant = cstr.Cstr()
    plant.state = np.array([0.0, 0.0, 100.0, 100.0])
    plant.step(7200)
    assert plant.state[:2] == pytest.approx([2.140, 1.090], abs=5e-4)
    assert plant.state[2:] == pytest.approx([114.19, 112.91], abs=5e-3)
    assert plant.state == pytest.approx(cstr.STEADY_STATE, abs=1e-5)


def test_the_gain_from_flow_changes_sign():
    def settled(flow):
        plant = cstr.Cstr()
        plant.flow = flow
        plant.step(7200)
        return plant.temperature

    assert settled(5) < settled(14.19) > settled(35)


def test_steps_between_all_corners_match_an_adaptive_solver():
    plant = cstr.Cstr()
    for inputs in itertools.product(
        cstr.FLOW_LIMITS,
        cstr.DUTY_LIMITS,
        cstr.FEED_TEMPERATURE_LIMITS,
        cstr.FEED_CONCENTRATION_LIMITS,
    ):
        plant.flow, plant.duty, plant.feed_temperature, plant.feed_concentration = inputs
        for seconds in (20, 900):
            expected = solve_ivp(
                lambda _, state, *inputs: cstr.rates(state, *inputs),
                (0, seconds / 3600),
                plant.state,
                "LSODA",
                args=inputs,
                rtol=1e-8,
                atol=1e-9,
            ).y[:, -1]
            plant.step(seconds)
            assert plant.state == pytest.approx(expected, abs=2e-3)


def test_a_run_is_seeded_and_inputs_act_on_the_next_row():
    flows, duties = np.full(400, cstr.FLOW), np.full(400, -5000.0)
    states, measured = cstr.Cstr(1).run(flows, duties)
    assert states[0] == pytest.approx(cstr.STEADY_STATE)
    assert states[1, 3] < states[0, 3] - 1
    assert np.std(measured - states[:, 2]) == pytest.approx(0.1, rel=0.15)
    assert np.array_equal(measured, cstr.Cstr(1).run(flows, duties)[1])
    assert not np.array_equal(measured, cstr.Cstr(2).run(flows, duties)[1])


@pytest.mark.parametrize("flow", [2.9, 36, float("nan")])
def test_a_flow_outside_the_model_is_refused(flow):
    plant = cstr.Cstr()
    plant.flow = flow
    with pytest.raises(ValueError, match=r"flow is .* from 3 to 35"):
        plant.step()


def test_time_cannot_run_backwards():
    with pytest.raises(ValueError, match="not negative"):
        cstr.Cstr().step(-1)
