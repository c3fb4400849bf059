"""Neural data reconciliation: the `elman` and `netddr` plugins.

Read `elman_plugin` and `netddr_plugin` for the settings, `plugin` for what both do in a scan, then
`training` and `model`. `data` cleans the history. `recurrent` holds the networks that are trained
through time, and `state_space` the default form of `netddr`. `online` runs a model row by row.

SciPy is imported inside the functions that train, to keep start-up quick.
"""
