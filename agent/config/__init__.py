"""agent.toml. `tables.py` and `web.py` define its keys, and `model.py` is the validated whole.

`load.py` reads it, `cross_checks.py` links its tables, and `problems.py` words the errors. The
agent loads it through `apart.py`. `addresses.py` recognises a tag after a rename, `catalogue.py`
finds plugin types, `safeguards.py` says what an active loop lacks, and
 `describe_settings.py` feeds the reference pages.
"""
