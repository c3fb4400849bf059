"""The parts of `sidecut demo`."""
