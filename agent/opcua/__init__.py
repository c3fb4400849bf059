"""OPC UA sessions, reads, writes and security."""
