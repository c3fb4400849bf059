"""The values of tags over time.

`store.py` is the way in. `blocks.py` writes rows and `series.py` reads them; on those rest
`windows.py` (the past for a plugin), `trend.py`, `rollups.py`, and the jobs that add and remove.
"""
