"""Modes and narrowed limits."""
