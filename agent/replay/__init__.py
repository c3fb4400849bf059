"""Running plugins without a plant: over a history file, or on the test kit's `bench.py`.

`engine.py` steps the scans through a `recorded_plant.py`. `scoring.py` compares the estimates with
`baselines.py`, and `report.py` draws them.
"""
