"""The `sidecut` command.

`main.py` lists the commands, `commands` has one module for each, `support` what they share, and
`demo` the simulated plant and the screen of `sidecut demo`.
"""
