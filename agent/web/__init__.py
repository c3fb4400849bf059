"""The console and its HTTP API."""
