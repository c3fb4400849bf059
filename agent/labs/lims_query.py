"""Runs the user's query on a LIMS, in a way that can be interrupted."""

import math
import socket
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import sqlalchemy as sa
from sqlalchemy.exc import SQLAlchemyError

from ..errors import SidecutError
from .time_limit import Call, Closed

MAX_QUERY_ROWS = 100_000
# Seconds for the server to take a request to cancel.
_CANCEL_WAIT = 2.0
_LONGEST_MILLISECONDS = 2**31 - 1


def run_query(
    url: str, query: str, timeout: float, call: Call
) -> tuple[list[str], Sequence[Sequence[Any]]]:
    """The names of the columns, and the rows."""
    engine = _engine(url, timeout)
    try:
        with engine.connect() as connection, ExitStack() as stack:
            driver: Any = connection.connection.driver_connection
            _leave_odd_cells_to_the_reader(driver, engine.driver)
            end: Callable[[Any], None] = partial(_cancel, driver)
            if engine.name == "postgresql" and hasattr(driver, "fileno"):
                # A copy, since the driver's number may belong to another socket once it closes.
                line = stack.enter_context(socket.socket(fileno=socket.dup(driver.fileno())))
                end = partial(_cancel_postgres, driver, line)
                # The server ends it too, should our cancellation not get there.
                limit = min(round(1000 * (timeout + _CANCEL_WAIT)), _LONGEST_MILLISECONDS)
                connection.exec_driver_sql(f"SET LOCAL statement_timeout = {limit}")

            @sa.event.listens_for(connection, "before_cursor_execute")
            def arm(_: object, cursor: object, *__: object) -> None:
                call.interrupt = partial(end, cursor)
                if call.given_up:
                    raise Closed

            # The text goes to the driver as it is, so ":" and "%" in it need no escaping.
            result = connection.execution_options(no_parameters=True).exec_driver_sql(query)
            header, found = list(result.keys()), result.fetchmany(MAX_QUERY_ROWS + 1)
    except SQLAlchemyError as error:
        cause = " ".join(str(getattr(error, "orig", None) or error).split())
        password = engine.url.password
        raise SidecutError(cause.replace(password, "***") if password else cause) from None
    if len(found) > MAX_QUERY_ROWS:
        raise SidecutError(f"the query gives over {MAX_QUERY_ROWS:,} rows; add a WHERE clause")
    return header, found


def _engine(text: str, timeout: float) -> sa.Engine:
    try:
        url = sa.make_url(text)
        if url.get_driver_name().startswith("psycopg") and "connect_timeout" not in url.query:
            url = url.update_query_dict({"connect_timeout": str(math.ceil(timeout))})
        return sa.create_engine(url, poolclass=sa.NullPool)
    except ImportError as error:
        raise SidecutError(f"the driver for url is not installed: {error.name}") from None
    except (SQLAlchemyError, ValueError):
        raise SidecutError("url is not a SQLAlchemy URL of a known database") from None


def _leave_odd_cells_to_the_reader(driver: Any, name: str) -> None:
    """These drivers fail the whole query over one cell, such as the year 20260 or broken UTF-8."""
    if name == "pysqlite":
        driver.text_factory = bytes
    elif name == "psycopg" and driver.info.parameter_status("DateStyle").startswith("ISO"):
        from psycopg.types.string import TextLoader

        for kind in ("date", "timestamp", "timestamptz"):
            driver.adapters.register_loader(kind, TextLoader)


def _cancel(driver: Any, cursor: Any) -> None:
    """The DB-API has no call for this, so each driver has its own."""
    if hasattr(driver, "interrupt"):  # sqlite3
        driver.interrupt()
    elif hasattr(driver, "cancel"):  # oracledb
        driver.cancel()
    elif hasattr(cursor, "cancel"):  # pyodbc
        cursor.cancel()


def _cancel_postgres(driver: Any, line: socket.socket, _: object) -> None:
    try:
        if hasattr(driver, "cancel_safe"):
            from psycopg import capabilities

            # With a libpq before 17 it would wait without a limit.
            if capabilities.has_cancel_safe():
                driver.cancel_safe(timeout=_CANCEL_WAIT)
    finally:
        # Behind a cut cable no answer comes, not even to the cancellation.
        line.shutdown(socket.SHUT_RDWR)
