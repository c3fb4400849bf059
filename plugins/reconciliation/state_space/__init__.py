"""The default form of `netddr`. `dynamics` is the process model, and `imm_ekf` filters with it.
`train` fits it by `identification`, which solves its equations with `banded_smoother`.
"""
