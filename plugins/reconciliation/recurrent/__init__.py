"""Networks that are trained through time. `network` is their interface and back-propagation,
`elman` and `paper_netddr` are the networks, `bfgs` is the optimiser, and `train` its schedule.
"""
