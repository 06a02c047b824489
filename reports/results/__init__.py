"""The report: its format, its ranking, its check, and how it is shown."""
