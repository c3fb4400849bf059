"""The stand-in DCS: the four plants behind an OPC UA server."""
