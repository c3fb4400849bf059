from tests.agent.historian.support import historian, settings  # noqa: F401
from tests.postgres import cluster, postgres_url  # noqa: F401
