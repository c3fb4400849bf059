from sidecut.agent.opcua.reporter import STEADY_SECONDS, Reporter


def test_the_end_of_flapping_is_told_once_a_session_has_lasted():
    events = []
    reporter = Reporter("dcs", lambda severity, _: events.append(severity))
    for _ in range(50):
        reporter.up(0)
        reporter.down("cut", age=1, refused=False)
    reporter.up(0)
    assert events == ["info", "error"] * 4
    reporter.up(STEADY_SECONDS)
    reporter.up(STEADY_SECONDS + 1)
    reporter.down("cut", age=STEADY_SECONDS + 2, refused=False)
    reporter.up(0)
    assert events[8:] == ["info", "error", "info"]
