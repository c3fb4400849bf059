"""Predicting: `linear` for a given model, `narx` for an identified one; both use `kalman`.

`plant_model` is the identified model as it is stored, and `coverage` warns outside its test.
"""
