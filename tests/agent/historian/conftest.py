from tests.agent.historian.support import empty, historian, recorder, settings  # noqa: F401
from tests.postgres import cluster, postgres_url  # noqa: F401
