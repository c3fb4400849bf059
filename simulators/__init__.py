"""Simulated plants and a stand-in DCS."""
