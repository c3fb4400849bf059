"""The soft sensor: a lab property estimated from process tags, and retrained on each result.

SciPy and scikit-learn are imported inside the functions that train, to keep start-up quick.
"""
