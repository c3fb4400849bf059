"""From the past to a model in use.

`schedule.py` says when to train, and `promotion.py` when a model needs a person's word. The agent's
`trainer.py` runs a `job.py` in a `process.py` or on a `cluster.py`; a replay and `Bench` use
`inline.py`. `versions.py` is the rollback, and `renames.py` lets the past follow a new name.
"""
