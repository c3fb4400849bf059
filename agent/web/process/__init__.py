"""The console as a process of its own.

`supervisor.py` runs in the agent and starts `server.py`, handing it the configuration and
a port from `listening.py`.
"""
