"""Draws, hit rates, sequential runs and verdicts on data."""
