"""Learning a model, in this order: `find_test_data`, `identification`, the checks in `training`.

`adaptation` goes on learning in closed loop.
"""
