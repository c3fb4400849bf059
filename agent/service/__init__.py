"""The running agent. `agent.py` is its life cycle, and `active.py` what runs unless it stands by.

`decision_sync.py` hands modes and limits to the scans, `plugin_sync.py` lab results and models, and
`scan_memory.py` what they knew before a restart. `lease.py` chooses the active agent of a pair,
`periodic_jobs.py` runs retention and lab sources, and `status.py` describes it all.
"""
