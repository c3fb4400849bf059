"""Which of an active agent and its standby may write."""

import sqlalchemy as sa

from ..db import tables
from ..db.database import Part

_LEASES = tables.leases.c


class Leases(Part):
    """One lease for each agent name. Only the database's clock counts, never the holders'."""

    def acquire(self, holder: str, seconds: float) -> bool:
        """Takes or renews the lease; False while another's has not run out.

        The holder may rely on it for `seconds` from before this call.
        """
        now = sa.literal_column(
            "date_part('epoch', clock_timestamp())"
            if self._database.file is None
            else "((julianday('now') - 2440587.5) * 86400)",
            sa.Double,
        )
        claim = {"holder": holder, "expires": now + float(seconds)}
        statement = (
            self._database.upsert(tables.leases)
            .values(agent=self._agent, **claim)
            .on_conflict_do_update(
                index_elements=["agent"],
                set_=claim,
                where=(_LEASES.holder == holder) | (_LEASES.expires <= now),
            )
            .execution_options(preserve_rowcount=True)
        )
        with self._database.writing() as connection:
            return connection.execute(statement).rowcount == 1

    def release(self, holder: str) -> None:
        """Gives the lease up, if `holder` has it."""
        mine = (_LEASES.agent == self._agent) & (_LEASES.holder == holder)
        with self._database.writing() as connection:
            connection.execute(tables.leases.delete().where(mine))
