"""Who may do what.

Every request passes `request_checks.py`, and a route then asks `access.py` for its caller. The rest
keep passwords, users and sessions, and slow down guessing.
"""
