"""The routes of the HTTP API. The docstring of each is its text in the OpenAPI description."""
