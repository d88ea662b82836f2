"""The truths of sequential runs: their fields, and the random numbers behind those."""
