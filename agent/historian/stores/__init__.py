"""One module for each kind of row other than readings. They do not depend on each other.

`lab_rules.py` says what a repeat, a correction or a withdrawal does, and `labs.py` applies it.
"""
