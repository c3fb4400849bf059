"""What several plugin folders need. Each file stands alone, and none imports another folder.

`arrays` names the array types, `errors` says that history is too short, and `versions` refuses
what another release stored. `grid` and `outliers` prepare history for a fit.
"""
