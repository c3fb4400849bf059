"""What runs in each scan. Read `reconciler` first. `faults` judges the sensors, against the
`alarm_limits` that training measured, and `drift` follows what the network misses.
"""
