import sys

import pytest

from tests.everyday import EVENTS, tell


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
async def test_no_everyday_event_causes_a_wrong_write(tmp_path):
    story = await tell(tmp_path, seed=0, count=len(EVENTS))
    assert story.faults == []
    assert len(story.move_times) >= 5
