"""What runs in each scan: `estimate` gives the value and its interval, and `rate_limit` bounds
how fast lab results move them.
"""
