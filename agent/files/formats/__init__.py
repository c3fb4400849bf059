"""From a file to rows of text cells.

`opening.py` picks `delimited.py` (with `encoding.py`) or `workbook.py`. Both give a `table.py`.
"""
