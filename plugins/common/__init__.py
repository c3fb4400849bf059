"""What several plugin folders need. Nothing here imports another folder.

`arrays` names the array types, `errors` says that history is too short, and `versions` refuses
what another release stored. `grid`, `lags` and `outliers` prepare history for a fit, and
`recent_rows` keeps the last scans.
"""
