"""`trainer` decides what to fit and what to promote, and `ensemble` lists and fits the members.
`archive` keeps old results that show the gains. `tables` reports to the user.
"""
