"""From the text of a cell to a number, a time or a quality.

`text.py` tidies and `vocabulary.py` lists the known words. `times.py` reads a column of times with
`dates.py` and `zones.py`.
"""
