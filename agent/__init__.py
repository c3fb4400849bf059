"""The runtime. It knows no algorithm and no plant."""
