"""Reading the CSV and xlsx files that users bring."""
