"""Likelihoods over one kernel parameter and the noise, from one decomposition for each node."""
