"""The one reader of the files that users bring. Start at `history.py` or `labs.py`.

Both take the same three steps: `formats` turns a file into rows of text, `columns` finds out which
column is which, and `cells` reads the numbers and times. `options.py` is what a user can say about
a file, and `report.py` what the reader says back.
"""
