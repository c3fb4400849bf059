"""The observers. `observer` is their base; `filters` has those that keep a covariance.

`placement` has those that place poles, with the gains that `gains` designs.
"""
