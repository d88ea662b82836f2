"""Fused functions in Triton, for the loops of a sequential step on a GPU."""
