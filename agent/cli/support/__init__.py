"""What the commands share. `common.py` has arguments and output; the rest serve one or two."""
