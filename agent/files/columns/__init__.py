"""Which column is which.

`header.py` finds the names and `body.py` the rows below. `layout.py` gives columns their roles, on
which `history_layout.py` and `lab_layout.py` build. `names.py` matches tags and properties.
"""
