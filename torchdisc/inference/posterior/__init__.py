"""The posterior: each rival as a weighted set of parameter values, and what it predicts."""
