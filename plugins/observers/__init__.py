"""State estimators that rest on a model of the process."""
