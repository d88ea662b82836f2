"""Draws, hit rates, sequential runs, sample sizes and random streams."""
