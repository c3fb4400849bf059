"""The first tables and views."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

SLOTS = 16
TIME = sa.DateTime(timezone=True).with_variant(sa.Text(), "sqlite")
SERIAL = sa.BigInteger().with_variant(sa.Integer(), "sqlite")

_VALUE = " ".join(f"WHEN {slot} THEN b.v{slot}" for slot in range(SLOTS))

# CROSS JOIN makes SQLite go tag by tag, so that it can always use the key of block and time.
VIEWS = {
    "readings": f"""
        SELECT b.time AS time, t.name AS tag, CASE t.slot {_VALUE} END AS value,
            CASE WHEN (b.bad >> t.slot) & 1 = 1 THEN 'bad'
                WHEN (b.uncertain >> t.slot) & 1 = 1 THEN 'uncertain'
                ELSE 'good' END AS quality,
            t.agent AS agent
        FROM sidecut_tags AS t CROSS JOIN sidecut_blocks AS b
        WHERE b.block = t.block AND b.present <> 0 AND (b.present >> t.slot) & 1 <> 0""",
    "hourly_readings": """
        SELECT r.time AS time, t.name AS tag, minimum, mean, maximum, readings, bad_readings, agent
        FROM sidecut_tags AS t CROSS JOIN sidecut_rollups AS r
        WHERE r.block = t.block AND r.slot = t.slot""",
    "lab_results": """
        SELECT property, value, sampled_at, reported_at, status, estimate, censored, reason,
            sample_id, source, user_name AS entered_by, judged_by, id, agent
        FROM sidecut_labs""",
    "setpoint_writes": """
        SELECT time, tag, plugin, requested, written, outcome, reason, agent FROM sidecut_writes""",
    "model_versions": """
        SELECT plugin, version, trained_at, "trigger", status, pinned, reason, scores, data, agent
        FROM sidecut_models""",
    "events": """
        SELECT time, severity, source, message, user_name, id, agent FROM sidecut_events""",
}


def upgrade() -> None:
    op.create_table(
        "sidecut_tags",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("agent", sa.Text, primary_key=True),
        sa.Column("block", sa.Integer, nullable=False),
        sa.Column("slot", sa.Integer, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_index("sidecut_tags_place", "sidecut_tags", ["block", "slot"], unique=True)
    op.create_table(
        "sidecut_blocks",
        sa.Column("block", sa.Integer, primary_key=True),
        sa.Column("time", TIME, primary_key=True),
        sa.Column("present", sa.Integer, nullable=False),
        sa.Column("uncertain", sa.Integer, nullable=False),
        sa.Column("bad", sa.Integer, nullable=False),
        *(sa.Column(f"v{slot}", sa.Double) for slot in range(SLOTS)),
        sqlite_with_rowid=False,
    )
    if op.get_bind().dialect.name == "postgresql":
        op.create_index(
            "sidecut_blocks_time",
            "sidecut_blocks",
            ["time"],
            postgresql_where=sa.text("present <> 0"),
        )
    op.create_table(
        "sidecut_rollups",
        sa.Column("block", sa.Integer, primary_key=True),
        sa.Column("slot", sa.Integer, primary_key=True),
        sa.Column("time", TIME, primary_key=True),
        sa.Column("minimum", sa.Double),
        sa.Column("mean", sa.Double),
        sa.Column("maximum", sa.Double),
        sa.Column("readings", sa.Integer, nullable=False),
        sa.Column("bad_readings", sa.Integer, nullable=False),
        sa.Column("minimum_at", sa.Integer, nullable=False),
        sa.Column("maximum_at", sa.Integer, nullable=False),
        sa.Column("bad_at", sa.Integer, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "sidecut_open_hours",
        sa.Column("agent", sa.Text, primary_key=True),
        sa.Column("hour", sa.Integer, primary_key=True),
        sa.Column("change", sa.BigInteger, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "sidecut_labs",
        sa.Column("id", SERIAL, primary_key=True),
        sa.Column("agent", sa.Text, nullable=False),
        sa.Column("property", sa.Text, nullable=False),
        sa.Column("value", sa.Double, nullable=False),
        sa.Column("sampled_at", TIME, nullable=False),
        sa.Column("reported_at", TIME, nullable=False),
        sa.Column("source", sa.Text, nullable=False),
        sa.Column("censored", sa.Text, nullable=False),
        sa.Column("sample_id", sa.Text, nullable=False),
        sa.Column("user_name", sa.Text, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("estimate", sa.Double),
        sa.Column("judged_by", sa.Text, nullable=False),
        sa.Column("revision", sa.BigInteger, nullable=False),
    )
    op.create_index("sidecut_labs_revision", "sidecut_labs", ["agent", "revision"])
    op.create_index("sidecut_labs_sample", "sidecut_labs", ["property", "sampled_at"])
    op.create_table(
        "sidecut_writes",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("agent", sa.Text, nullable=False),
        sa.Column("time", TIME, nullable=False),
        sa.Column("tag", sa.Text, nullable=False),
        sa.Column("plugin", sa.Text, nullable=False),
        sa.Column("requested", sa.Double),
        sa.Column("written", sa.Double),
        sa.Column("outcome", sa.Text, nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
    )
    op.create_index("sidecut_writes_tag", "sidecut_writes", ["tag", "time"])
    op.create_index("sidecut_writes_time", "sidecut_writes", ["time"])
    op.create_table(
        "sidecut_events",
        sa.Column("id", SERIAL, primary_key=True),
        sa.Column("agent", sa.Text, nullable=False),
        sa.Column("time", TIME, nullable=False),
        sa.Column("severity", sa.Text, nullable=False),
        sa.Column("source", sa.Text, nullable=False),
        sa.Column("message", sa.Text, nullable=False),
        sa.Column("user_name", sa.Text, nullable=False),
    )
    op.create_index("sidecut_events_time", "sidecut_events", ["time"])
    op.create_table(
        "sidecut_models",
        sa.Column("agent", sa.Text, primary_key=True),
        sa.Column("plugin", sa.Text, primary_key=True),
        sa.Column("version", sa.Integer, primary_key=True),
        sa.Column("fingerprint", sa.Text, nullable=False),
        sa.Column("trained_at", TIME, nullable=False),
        sa.Column("trigger", sa.Text, nullable=False),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("pinned", sa.Boolean, nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("scores", sa.Text, nullable=False),
        sa.Column("tables", sa.Text, nullable=False),
        sa.Column("data", sa.Text, nullable=False),
        sa.Column("payload", sa.LargeBinary),
    )
    op.create_index("sidecut_models_status", "sidecut_models", ["agent", "status"])
    op.create_table(
        "sidecut_states",
        sa.Column("agent", sa.Text, primary_key=True),
        sa.Column("plugin", sa.Text, primary_key=True),
        sa.Column("fingerprint", sa.Text, nullable=False),
        sa.Column("time", TIME, nullable=False),
        sa.Column("payload", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "sidecut_controls",
        sa.Column("agent", sa.Text, primary_key=True),
        sa.Column("key", sa.Text, primary_key=True),
        sa.Column("value", sa.Text, nullable=False),
    )
    op.create_table(
        "sidecut_users",
        sa.Column("agent", sa.Text, primary_key=True),
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("role", sa.Text, nullable=False),
        sa.Column("password_hash", sa.Text, nullable=False),
    )
    op.create_table(
        "sidecut_tokens",
        sa.Column("agent", sa.Text, primary_key=True),
        sa.Column("hash", sa.Text, primary_key=True),
        sa.Column("user_name", sa.Text, nullable=False),
        sa.Column("label", sa.Text, nullable=False),
        sa.Column("created", TIME, nullable=False),
    )
    op.create_table(
        "sidecut_leases",
        sa.Column("agent", sa.Text, primary_key=True),
        sa.Column("holder", sa.Text, nullable=False),
        sa.Column("expires", sa.Double, nullable=False),
    )
    op.create_table(
        "sidecut_deliveries",
        sa.Column("stream", sa.Text, primary_key=True),
        sa.Column("number", sa.BigInteger, nullable=False),
    )
    for name, query in VIEWS.items():
        op.execute(f"CREATE VIEW {name} AS {query}")
