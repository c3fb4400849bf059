"""What people have decided about each loop: its mode, and its narrowed limits.

`records.py` has the stored rows, `ledger.py` what they mean, and `file_rules.py` what an edit of
agent.toml does to them. `local_copy.py` and `historian_copy.py` keep them in two places, and
`deciding.py` is what the commands and the console call.
"""
