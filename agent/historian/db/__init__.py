"""Connections and the schema.

Read `tables.py`, then `database.py` for transactions and errors. `schema.py` runs the migrations,
`postgres.py` and `columns.py` even out the two databases, and `backup.py` makes copies.
"""
