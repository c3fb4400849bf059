"""OPC UA, and the only importer of asyncua. Start at `link.py`, which is one server for a scan.

A link makes a `session.py` by `login.py` over a `channel.py`, reads into a `batch.py` with
`decoder.py`, and writes with `writer.py`. `browser.py` and `describe.py` serve the commands.
"""
