"""Column types that behave the same on SQLite and PostgreSQL."""

import json
import math
import re
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

EARLIEST = -2_208_988_800.0
"""1900-01-01, the first time that can be stored."""
LATEST = 7_258_118_400.0
"""2200-01-01, the last."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")


def clean(text: str) -> str:
    """Text with U+FFFD for NUL and lone surrogates, which a database refuses."""
    return _UNSTORABLE.sub("\ufffd", text)


def bounded(time: float) -> float:
    """A limit for a search, which may be infinite, as a time that the database can compare."""
    return min(max(time, EARLIEST), LATEST)


def to_milliseconds(times: NDArray[np.float64]) -> NDArray[np.int64]:
    """Times as they are stored."""
    if not ((times >= EARLIEST) & (times <= LATEST)).all():
        raise ValueError("a time is outside the years 1900 to 2199")
    return np.rint(times * 1000).astype(np.int64)


def time_texts(milliseconds: NDArray[np.int64]) -> list[str]:
    """Times as SQLite holds them: as its `datetime()` writes them, then any milliseconds.

    Leaving out ".000" is what makes `time <= '2025-03-01 06:00:00'` include six o'clock.
    """
    texts = np.datetime_as_string(milliseconds.astype("datetime64[ms]")).tolist()
    return [text.replace("T", " ").removesuffix(".000") for text in texts]


class Moment(sa.TypeDecorator[float]):
    """Epoch seconds in Python, a readable UTC time in the database."""

    impl = sa.Text
    cache_ok = True

    def load_dialect_impl(self, dialect: sa.Dialect) -> sa.types.TypeEngine[Any]:
        return sa.Text() if dialect.name == "sqlite" else sa.DateTime(timezone=True)

    def process_bind_param(self, value: float | None, dialect: sa.Dialect) -> str | datetime | None:
        if value is None:
            return None
        if not EARLIEST <= value <= LATEST:
            raise ValueError("a time is outside the years 1900 to 2199")
        moment = _EPOCH + timedelta(milliseconds=round(value * 1000))
        if dialect.name == "sqlite":
            return moment.isoformat(" ", "milliseconds")[:23].removesuffix(".000")
        return moment

    def process_result_value(self, value: Any, dialect: sa.Dialect) -> float | None:
        if value is None:
            return None
        if isinstance(value, str):
            value = datetime.fromisoformat(value + "Z")
        return float((value - _EPOCH).total_seconds())


class Words(sa.TypeDecorator[str]):
    """Any text."""

    impl = sa.Text
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: sa.Dialect) -> str | None:
        return None if value is None else clean(str(value))


class Number(sa.TypeDecorator[float]):
    """A double. NaN is stored as NULL, as SQLite would do anyway."""

    impl = sa.Double
    cache_ok = True

    def process_bind_param(self, value: float | None, dialect: sa.Dialect) -> float | None:
        return None if value is None or math.isnan(value) else float(value)


class Document(sa.TypeDecorator[dict[str, Any]]):
    """A dictionary, as strict JSON."""

    impl = sa.Text
    cache_ok = True

    def process_bind_param(self, value: dict[str, Any] | None, dialect: sa.Dialect) -> str:
        return json.dumps(_plain(value))

    def process_result_value(self, value: Any, dialect: sa.Dialect) -> dict[str, Any]:
        return dict(json.loads(value))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
