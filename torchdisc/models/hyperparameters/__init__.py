"""Hyperparameters: their records, their priors, and where torch modules keep them."""
