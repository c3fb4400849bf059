"""Controllers. The files here are the plugins; `gpc_base_plugin` has the scan of both GPCs.

From there read `mpc` (choosing moves), `models` (predicting) and `identify` (learning a model).
"""
