import pytest

from sidecut.agent.opcua.server_clock import ServerClock


@pytest.mark.parametrize("stamped_after", [0, 4, 8])
def test_a_slow_answer_does_not_move_the_offset(stamped_after):
    clock = ServerClock()
    clock.observe(100, 3700.01, 100.02)
    clock.observe(200, 3800 + stamped_after, 208)
    assert clock.offset == pytest.approx(3600, abs=0.02)


def test_agreeing_clocks_are_left_alone_and_a_step_is_followed():
    clock = ServerClock()
    clock.observe(100, 100.3, 100.01)
    assert clock.offset == 0
    clock.observe(101, 41, 101.01)
    assert clock.offset == pytest.approx(-60, abs=0.02)
