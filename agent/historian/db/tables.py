"""The tables. They are private and may change; the views in migrations/ are the promise."""

from typing import Any

import sqlalchemy as sa

from .columns import Document, Moment, Number, Words

REVISION = "0002"
"""The migration that leaves the database as this file describes it."""

SLOTS = 16
"""Tags that share a row of `blocks`."""

metadata = sa.MetaData()


def _key(name: str, kind: Any = Words) -> sa.Column[Any]:
    return sa.Column(name, kind, primary_key=True, autoincrement=False)


def _required(name: str, kind: Any = Words) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False)


def _serial() -> sa.Column[int]:
    return sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), primary_key=True)


# A tag keeps its block and slot for ever.
tags = sa.Table(
    "sidecut_tags",
    metadata,
    _key("name"),
    _key("agent"),
    _required("block", sa.Integer),
    _required("slot", sa.Integer),
    sa.Index("sidecut_tags_place", "block", "slot", unique=True),
    sqlite_with_rowid=False,
)

# One row holds the readings of up to SLOTS tags at one time. That spreads the cost of a row and of
# a readable time over many readings, while one tag's past still lies together on disk. Bit n of
# `present`, `uncertain` and `bad` speaks of column vn.
blocks = sa.Table(
    "sidecut_blocks",
    metadata,
    _key("block", sa.Integer),
    _key("time", Moment),
    _required("present", sa.Integer),
    _required("uncertain", sa.Integer),
    _required("bad", sa.Integer),
    *(sa.Column(f"v{slot}", sa.Double) for slot in range(SLOTS)),
    # For the newest rows of the view, which SQLite finds without it. Its condition always holds,
    # and only the view repeats it: our queries of one block must not be led to walk all blocks.
    sa.Index("sidecut_blocks_time", "time", postgresql_where=sa.text("present <> 0")).ddl_if(
        dialect="postgresql"
    ),
    sqlite_with_rowid=False,
)

rollups = sa.Table(
    "sidecut_rollups",
    metadata,
    _key("block", sa.Integer),
    _key("slot", sa.Integer),
    _key("time", Moment),
    sa.Column("minimum", Number),
    sa.Column("mean", Number),
    sa.Column("maximum", Number),
    _required("readings", sa.Integer),
    _required("bad_readings", sa.Integer),
    # Milliseconds into the hour, so that a trend draws a spike where it was.
    _required("minimum_at", sa.Integer),
    _required("maximum_at", sa.Integer),
    _required("bad_at", sa.Integer),
    sqlite_with_rowid=False,
)

# Hours since 1970 with readings that their roll-ups do not hold yet.
open_hours = sa.Table(
    "sidecut_open_hours",
    metadata,
    _key("agent"),
    _key("hour", sa.Integer),
    _required("change", sa.BigInteger),
    sqlite_with_rowid=False,
)

labs = sa.Table(
    "sidecut_labs",
    metadata,
    _serial(),
    _required("agent"),
    _required("property"),
    _required("value", Number),
    _required("sampled_at", Moment),
    _required("reported_at", Moment),
    _required("source"),
    _required("censored"),
    _required("sample_id"),
    _required("user_name"),
    _required("status"),
    _required("reason"),
    sa.Column("estimate", Number),
    _required("judged_by"),
    _required("revision", sa.BigInteger),
    _required("unit"),
    _required("held_for"),
    _required("withdrawn_by"),
    sa.Index("sidecut_labs_sample", "property", "sampled_at"),
    sa.Index("sidecut_labs_revision", "agent", "revision"),
)

writes = sa.Table(
    "sidecut_writes",
    metadata,
    _key("id"),
    _required("agent"),
    _required("time", Moment),
    _required("tag"),
    _required("plugin"),
    sa.Column("requested", Number),
    sa.Column("written", Number),
    _required("outcome"),
    _required("reason"),
    sa.Index("sidecut_writes_time", "time"),
    sa.Index("sidecut_writes_tag", "tag", "time"),
)

events = sa.Table(
    "sidecut_events",
    metadata,
    _serial(),
    _required("agent"),
    _required("time", Moment),
    _required("severity"),
    _required("source"),
    _required("message"),
    _required("user_name"),
    sa.Index("sidecut_events_time", "time"),
)

models = sa.Table(
    "sidecut_models",
    metadata,
    _key("agent"),
    _key("plugin"),
    _key("version", sa.Integer),
    _required("fingerprint"),
    _required("trained_at", Moment),
    _required("trigger"),
    _required("status"),
    _required("pinned", sa.Boolean),
    _required("reason"),
    _required("scores", Document),
    _required("tables", Document),
    _required("data", Document),
    sa.Column("payload", sa.LargeBinary),
    sa.Index("sidecut_models_status", "agent", "status"),
)

states = sa.Table(
    "sidecut_states",
    metadata,
    _key("agent"),
    _key("plugin"),
    _required("fingerprint"),
    _required("time", Moment),
    _required("payload", sa.LargeBinary),
)

controls = sa.Table(
    "sidecut_controls", metadata, _key("agent"), _key("key"), _required("value", Document)
)

users = sa.Table(
    "sidecut_users",
    metadata,
    _key("agent"),
    _key("name"),
    _required("role"),
    _required("password_hash"),
)

tokens = sa.Table(
    "sidecut_tokens",
    metadata,
    _key("agent"),
    _key("hash"),
    _required("user_name"),
    _required("label"),
    _required("created", Moment),
)

leases = sa.Table(
    "sidecut_leases", metadata, _key("agent"), _required("holder"), _required("expires", sa.Double)
)

# The last item delivered from each stream of a spool, committed together with its rows.
deliveries = sa.Table(
    "sidecut_deliveries", metadata, _key("stream"), _required("number", sa.BigInteger)
)
