"""Log lines on standard error, plain or as JSON."""

import atexit
import json
import logging
import queue
from enum import StrEnum
from logging.handlers import QueueHandler, QueueListener

from ...times import format_time

_BACKLOG = 10_000


class LogFormat(StrEnum):
    PLAIN = "plain"
    JSON = "json"


def attributed(source: str, message: str) -> str:
    """The message after its source, unless it begins with that."""
    return message if message.startswith(f"{source} ") else f"{source}: {message}"


class _Formatter(logging.Formatter):
    def __init__(self, style: LogFormat) -> None:
        super().__init__()
        self._json = style is LogFormat.JSON

    def format(self, record: logging.LogRecord) -> str:
        fields = {
            "time": format_time(record.created),
            "severity": record.levelname.lower(),
            "source": getattr(record, "source", record.name),
            "message": record.getMessage(),
        }
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._json:
            return json.dumps(fields | ({"traceback": trace} if trace else {}))
        line = "{time} {severity:7} ".format_map(fields) + attributed(
            fields["source"], fields["message"]
        )
        # Further lines are indented, so that no message can pass for a log line of its own.
        return "\n    ".join([*line.splitlines(), *trace.splitlines()])


def start_logging(style: LogFormat, handler: logging.Handler | None = None) -> None:
    """Lines are written on a thread of their own: a paused terminal must not stop a scan."""
    backlog: queue.Queue[logging.LogRecord] = queue.Queue(_BACKLOG)
    front = QueueHandler(backlog)
    front.setFormatter(_Formatter(style))
    listener = QueueListener(backlog, handler or logging.StreamHandler())
    listener.start()
    atexit.register(listener.stop)
    logging.raiseExceptions = False
    logging.captureWarnings(True)
    logging.basicConfig(level=logging.WARNING, handlers=[front], force=True)
    logging.getLogger("sidecut").setLevel(logging.INFO)
    logging.getLogger("apscheduler").setLevel(logging.ERROR)
