"""The part of agent.toml that `browse` and `cert` need. The rest may still be unfinished."""

from pathlib import Path
from typing import Any

from ...config.document import read_document
from ...config.load import build_config
from ...errors import InputError
from ...opcua.settings import ServerSettings, host_and_port
from .common import DEFAULT_CONFIG


class Site:
    """Without an agent.toml in the current folder, the defaults: no servers, and `./data`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._document = read_document(path) if path != DEFAULT_CONFIG or path.exists() else {}
        config = build_config({"agent": self._document.get("agent", {})}, path)
        self.agent_name, self.data_dir = config.agent.name, config.data_dir
        self.folder = config.folder
        self.server_names = list(self._table("servers"))
        self.tag_names = set(self._table("tags"))

    def _table(self, name: str) -> dict[str, Any]:
        table = self._document.get(name)
        return table if isinstance(table, dict) else {}

    def settings(self, name: str, *keys: str) -> ServerSettings:
        """A server's table. Only the variables in `keys`, or without any in all, need be set."""
        uses = [f"servers.{name}.{key}" for key in keys] or None
        document = {"servers": {name: self._table("servers")[name]}}
        return build_config(document, self._path, uses=uses).servers[name]

    def locate(self, server: str) -> tuple[str | None, str]:
        """For a server's name or URL: its name in agent.toml if it is there, and its URL."""
        if server in self.server_names:
            return server, self.settings(server, "url").url
        if "://" not in server and ":" not in server:
            known = ", ".join(self.server_names) or "none"
            raise InputError(
                f"{self._path} has no server {server!r} (it has {known}); name another file with "
                '--config, or give a URL such as "opc.tcp://10.0.0.5:4840"'
            )
        try:
            host_and_port(server)
        except ValueError as error:
            raise InputError(f"the server's URL: {error}") from None
        for name, table in self._table("servers").items():
            if isinstance(table, dict) and table.get("url") == server:
                return name, server
        return None, server
