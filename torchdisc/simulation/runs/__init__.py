"""Batches of sequential runs, each of which chooses its own sites."""
