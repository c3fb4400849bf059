"""PostgreSQL connections that give up on a server that has gone silent."""

import math
import struct
import time
from collections.abc import Generator
from typing import Any

import numpy as np
import psycopg
import sqlalchemy as sa
from numpy.typing import NDArray
from psycopg.adapt import Dumper

_DOUBLE = psycopg.postgres.types["float8"]


class _WatchedConnection(psycopg.Connection[Any]):
    """A frozen server still answers TCP keep-alives, so only the client's own clock can tell."""

    patience = math.inf

    def wait(self, gen: Any, *args: Any, **options: Any) -> Any:
        return super().wait(self._watched(gen), *args, **options)

    def _watched(self, exchange: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        """psycopg resumes an exchange ten times a second, with 0 if the socket is not ready."""
        heard = time.monotonic()
        try:
            wanted = next(exchange)
            while True:
                ready = yield wanted
                if ready:
                    heard = time.monotonic()
                elif time.monotonic() - heard > self.patience:
                    self.pgconn.finish()
                    raise psycopg.OperationalError(f"no answer for {self.patience:g} s")
                wanted = exchange.send(ready)
        except StopIteration as finished:
            return finished.value


class _ArrayDumper(Dumper):
    """Sends a NumPy vector as float8[] in the binary format, with no Python work per element."""

    format = psycopg.pq.Format.BINARY
    oid = _DOUBLE.array_oid

    def dump(self, obj: NDArray[Any]) -> bytes:
        elements = np.empty(len(obj), dtype=[("size", ">i4"), ("value", ">f8")])
        elements["size"], elements["value"] = 8, obj
        # Dimensions, whether there are NULLs, element type, length, first index.
        return struct.pack("!iiIii", 1, 0, _DOUBLE.oid, len(obj), 1) + elements.tobytes()


def postgres_engine(
    url: sa.URL, connect_timeout: float, timeout: float, pooled: bool = True
) -> sa.Engine:
    """An engine on which no statement takes much longer than `timeout` seconds."""
    pooling: dict[str, Any] = {"pool_pre_ping": True, "pool_timeout": timeout}
    engine = sa.create_engine(
        url, hide_parameters=True, **(pooling if pooled else {"poolclass": sa.NullPool})
    )

    @sa.event.listens_for(engine, "do_connect")
    def connect(_: object, __: object, arguments: Any, options: dict[str, Any]) -> Any:
        defaults: dict[str, Any] = {
            "connect_timeout": math.ceil(connect_timeout),
            "application_name": "sidecut",
            "client_encoding": "utf8",
        }
        connection = _WatchedConnection.connect(*arguments, **(defaults | options))
        # A live server reports its own timeout first, and names the cause.
        connection.patience = timeout + 1
        connection.adapters.register_dumper(np.ndarray, _ArrayDumper)
        milliseconds = round(timeout * 1000)
        connection.execute(
            "SET TIME ZONE 'UTC'; SET DateStyle = ISO; SET extra_float_digits = 3; SET jit = off;"
            f"SET statement_timeout = {milliseconds};"
            # Frees our locks if we are the ones who vanish.
            f"SET idle_in_transaction_session_timeout = {3 * milliseconds}"
        )
        connection.commit()
        return connection

    return engine
