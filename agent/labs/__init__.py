"""Intake and judging of lab results. Start at `judging.py`, which gives each result its status.

It asks `same_sample.py` whether a result repeats another, and `blunder_rule.py` whether it is a
surprise. `judge_stored.py` applies it to the historian, and `book.py` to results in memory. Each
`from_*.py` is a way in; `lims_query.py` and `time_limit.py` serve `from_folder_or_lims.py`.
"""
