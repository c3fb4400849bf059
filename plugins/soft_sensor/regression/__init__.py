"""The members of a model. `regressor` is the form that all share, and `bias_filter` corrects one
by lab results. `gaussian_process` (with its `kernel`), `network` and `pls` each fit one kind.
"""
