"""The soft sensor: a lab property estimated from process tags, and retrained on each result.

Read `plugin` first, then `model` for what a training gives, `blending` for how its members are
weighted, and `storage` for its stored form. `inputs` turns rows into features, `regression` holds
each kind of member, `training` fits and tests a model, and `online` runs it in the scan.

SciPy and scikit-learn are imported inside the functions that train, to keep start-up quick.
"""
