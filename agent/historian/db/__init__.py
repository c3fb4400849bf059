"""Connections and the schema.

Read `tables.py`, then `database.py` for transactions and errors. `schema.py` runs the migrations,
`postgres.py` and `columns.py` even out the two databases, and `backup.py` makes copies.
`sqlite_file.py` follows a file that is deleted or replaced, with the help of `wal_pairing.py`.
"""
