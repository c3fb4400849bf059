"""A lab result keeps its unit, why it is held and what withdrew it, apart from its reason."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

# The reasons as release 0.1.0 worded them.
_HELD_FOR = {
    "surprise": "a possible blunder%",
    "range": "% is outside the range, %",
    "times": "it was reported before it was sampled%",
}
_WITHDRAWN = "withdrawn by "
_CORRECTED = "; corrected to "


def upgrade() -> None:
    added = ("unit", "held_for", "withdrawn_by")
    for name in added:
        op.add_column("sidecut_labs", sa.Column(name, sa.Text, nullable=False, server_default=""))
    labs = sa.table("sidecut_labs", *map(sa.column, ("id", "status", "reason", *added)))
    for code, wording in _HELD_FOR.items():
        held = labs.update().where(labs.c.status == "held", labs.c.reason.like(wording))
        op.execute(held.values(held_for=code))
    withdrawn = sa.select(labs.c.id, labs.c.status, labs.c.reason).where(
        labs.c.status.in_(("withdrawn", "superseded")), labs.c.reason.like(f"{_WITHDRAWN}%")
    )
    for number, status, reason in op.get_bind().execute(withdrawn).all():
        origin = reason.removeprefix(_WITHDRAWN)
        if status == "superseded":
            origin = origin.rpartition(_CORRECTED)[0]
        op.execute(labs.update().where(labs.c.id == number).values(withdrawn_by=origin))
