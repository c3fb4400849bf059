"""Alembic migrations of the historian."""
