"""`series` cleans single tags and cuts sequences; `rows` does so for a whole training table."""
