"""agent.toml: its tables, loading and error messages."""
