"""Evolving Takagi-Sugeno models."""
