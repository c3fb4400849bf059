"""The console as a process of its own.

`supervisor.py` runs in the agent and starts `server.py`, handing it a port (`listening.py`) and the
configuration (`detached.py`).
"""
