import pytest

from sidecut.agent.opcua import limits
from sidecut.agent.opcua.limits import CallLimit


@pytest.fixture
def limit(monkeypatch):
    monkeypatch.setattr(limits, "_DOUBT_SECONDS", -1)
    limit = CallLimit(probe=True)
    limit.begin_session(1000)
    return limit


def serve(limit, most, requests):
    """How many requests a server hangs up on if it takes `most` nodes."""
    hang_ups = 0
    for _ in range(requests):
        if limit.size > most:
            hang_ups += 1
            limit.unanswered(limit.size)
            limit.begin_session(1000)
        else:
            limit.answered(limit.size)
    return hang_ups


def test_an_ordinary_outage_does_not_lower_the_limit(limit):
    limit.answered(1000)
    limit.unanswered(1000)
    assert limit.size == 1000


def test_a_server_that_was_only_unwell_gets_large_requests_again(limit):
    serve(limit, most=0, requests=20)
    assert limit.size == 1
    serve(limit, most=1000, requests=20)
    assert limit.size == 1000


def test_a_real_limit_is_tried_once_more_and_then_stands(limit, monkeypatch):
    assert serve(limit, most=300, requests=100) == 3
    assert limit.size == 250
    monkeypatch.setattr(limits, "_REMEMBER_SECONDS", -1)
    limit.begin_session(1000)
    assert limit.size == 1000
