"""The SQL historian. Start at `store.py`, which is all that the rest of the agent sees.

`records.py` has the rows that go in and out. Below them, `db` connects, `recording` takes rows
from the scans, `readings` and `stores` hold the queries, and `export` writes files.
"""
