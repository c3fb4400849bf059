"""The way from a scan to the database, on which no scan ever waits.

`recorder.py` leads. Rows pass `memory_queue.py`, then `spool.py` on disk, and `delivery.py` stores
them. `queued_rows.py` is their stored form, and `wal_watch.py` keeps SQLite's log small.
"""
