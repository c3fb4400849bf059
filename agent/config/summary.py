"""What `sidecut status` needs of agent.toml, cached once the file has been found valid.

Validating imports every plugin, which costs several times as much as the rest of that command.
"""

import hashlib
import json
import os
import re
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from .document import expand

_PLUGIN_FILE = re.compile(r"""['"]([^'"]+\.py):""")


class Summary(NamedTuple):
    agent: str
    data_dir: Path
    sqlite_file: Path | None
    labs: list[str]


def remember(document: dict[str, Any], path: Path, summary: Summary) -> None:
    """Failing costs only time."""
    with suppress(OSError, RuntimeError):
        if recall(document, path) != summary:
            cache = _cache_file(document, path)
            cache.parent.mkdir(parents=True, exist_ok=True)
            # It may belong to another user.
            cache.unlink(missing_ok=True)
            text = json.dumps([_digest(document, path), *summary], default=str)
            cache.write_text(text, encoding="utf-8")


def recall(document: dict[str, Any], path: Path) -> Summary | None:
    """None unless this very document was remembered. It may be invalid in any way."""
    with suppress(OSError, RuntimeError, ValueError, TypeError, AttributeError):
        text = _cache_file(document, path).read_text(encoding="utf-8")
        digest, agent, data_dir, file, labs = json.loads(text)
        if digest == _digest(document, path):
            return Summary(agent, Path(data_dir), file and Path(file), labs)
    return None


def _cache_file(document: dict[str, Any], path: Path) -> Path:
    data_dir = expand(document.get("agent", {}).get("data_dir", "data"), "", {})
    folder = path.parent / Path(data_dir).expanduser()
    if not folder.is_dir():
        # Looking must not create the data folder, which would get the wrong owner.
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sidecut"
    return folder / f"config-{zlib.crc32(os.fsencode(path.absolute())):08x}.json"


def _digest(document: dict[str, Any], path: Path) -> str:
    """Covers the plugin files that the document names, and this installation of sidecut."""
    text = repr(document)
    sources = [Path(__file__), *(path.parent / name for name in _PLUGIN_FILE.findall(text))]
    changed = [source.exists() and source.stat().st_mtime_ns for source in sources]
    # No secret from the environment goes into it.
    url = expand(document.get("historian", {}).get("url", ""), "", {})
    places = [expand(document.get("agent"), "", {}), url.startswith("sqlite") and url]
    return hashlib.sha256(ascii([text, path.absolute(), changed, places]).encode()).hexdigest()
