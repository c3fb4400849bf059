"""Process models. `system` is the interface, met by `linear_system` and `nonlinear_system`.

The latter uses `integrator` and `curve`. `observability` checks either at the start.
"""
