"""State estimators that rest on a process model. Users import `model`; `reactor` is an example.

Read `base_plugin` (the scan), `robust_observer` (gaps and spikes), then `methods` (the observers)
and `systems` (the models). `late_labs` applies lab results, and `hybrid` trains learned terms.
"""
