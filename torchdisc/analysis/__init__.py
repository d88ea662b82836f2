"""Real observations: the verdict on them, the fit checks, and the next sites."""
