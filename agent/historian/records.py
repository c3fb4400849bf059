"""The rows that go into the historian and come out of it. Times are kept to the millisecond."""

import uuid
from dataclasses import dataclass, field
from typing import Any, Literal

HeldFor = Literal["", "unit", "range", "times", "repeat", "surprise"]
"""Stored with a held lab result, so these words never change."""


@dataclass(frozen=True, slots=True)
class Event:
    """Something that a person may want to know."""

    time: float
    severity: str
    source: str
    message: str
    user: str = ""


@dataclass(frozen=True, slots=True)
class WriteAttempt:
    """An audit row: stored as "unknown" before a write, and under the same id after it."""

    time: float
    tag: str
    plugin: str
    requested: float | None
    written: float | None
    outcome: str
    """written, shadow, blocked, failed or unknown."""
    reason: str = ""
    id: str = field(default_factory=lambda: uuid.uuid4().hex)


@dataclass(frozen=True, slots=True)
class LabEntry:
    """A lab result with where it came from and what became of it."""

    property: str
    value: float
    sampled_at: float
    reported_at: float
    source: str
    censored: str = ""
    sample_id: str = ""
    user: str = ""
    status: str = "new"
    """new (not yet judged), accepted, held, rejected, superseded or withdrawn."""
    reason: str = ""
    estimate: float | None = None
    """What the soft sensor said at the sampling time."""
    id: int = 0
    unit: str = ""
    """As the source gave it, if it did."""
    held_for: HeldFor = ""
    withdrawn_by: str = ""
    """The file or query that withdrew it, even if it has been superseded since."""


@dataclass(frozen=True, slots=True)
class ModelVersion:
    """One training of a plugin. In the dictionaries, NaN and infinity come back as None."""

    plugin: str
    fingerprint: str
    trained_at: float
    trigger: str
    status: str
    """active, retired or rejected."""
    reason: str = ""
    scores: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    """What it learnt from: rows, labs, first, last."""
    version: int = 0
    pinned: bool = False


@dataclass(frozen=True, slots=True)
class User:
    """Someone who may log in to the console."""

    name: str
    role: str
    password_hash: str = field(repr=False)


@dataclass(frozen=True, slots=True)
class Token:
    """A user's key to the API. Only its hash is stored."""

    hash: str = field(repr=False)
    user: str
    label: str
    created: float


@dataclass(frozen=True, slots=True)
class ImportCounts:
    """What an import did, in readings."""

    added: int = 0
    already_there: int = 0
    differing: int = 0
    """Those of `already_there` whose stored value is another one. The stored value stays."""
    tags: int = 0
    first: float | None = None
    last: float | None = None


@dataclass(frozen=True, slots=True)
class RecorderStatus:
    """How recording goes."""

    ok: bool
    reason: str
    spooled_bytes: int
    lost_rows: int
    """Since the start."""
