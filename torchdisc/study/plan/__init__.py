"""The plan of a study: its rows, and the units of their work."""
