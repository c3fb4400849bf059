"""Choosing moves, on any model. Start with `gpc`, the loop of observing and planning.

`move_qp` has the cost and its optimiser, and `search` two others. `tuning` chooses horizons and
weights. `observer_feed` takes the observer through gaps and uncertain values.
"""
