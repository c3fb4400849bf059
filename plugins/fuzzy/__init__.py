"""Evolving Takagi-Sugeno models. Read `rules` (the model), `evolving` (learning), then `plugin`.

`criteria` says when a rule is added, `least_squares` fits it, and `clustering` finds first rules.
"""
