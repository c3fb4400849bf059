"""Running the scan code over recorded data."""
