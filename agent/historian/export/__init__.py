"""The SQL views as files.

`views.py` chooses the rows, `formats.py` writes CSV, xlsx or Parquet, and `atomic_file.py` makes
the file appear whole.
"""
