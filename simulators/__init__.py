"""Simulated plants and a stand-in DCS.

The plants are `vacuum.py` (with `laboratory.py` and its past in `vacuum_history.py`), `cstr.py`,
`column.py` and `tank.py`. `dcs` gives them tags, loops and faults, and serves them over OPC UA.
"""
