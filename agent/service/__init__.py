"""The running agent: its life cycle, and what it does between scans."""
