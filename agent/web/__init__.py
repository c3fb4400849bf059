"""The console and its HTTP API.

`app.py` puts together the routes in `api` and the pages in `static`; `console.py` is what they
share. `auth` decides who may ask, and `process` runs all this beside the agent.
"""
