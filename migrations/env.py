"""Run by Alembic, on the connection and inside the transaction that the historian hands it."""

from alembic import context

# Packaging and checking tools import this file too, with no migration under way.
if hasattr(context, "config"):
    context.configure(connection=context.config.attributes["connection"], transactional_ddl=True)
    context.run_migrations()
