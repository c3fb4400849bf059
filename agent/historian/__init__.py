"""The SQL historian."""
