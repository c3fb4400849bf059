"""Intake and validation of lab results."""
