import pytest

from tests.agent.web.support import open_console


@pytest.fixture
async def client(tmp_path):
    async with open_console(tmp_path) as client:
        yield client
