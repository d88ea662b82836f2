"""Factorisations, conditioning, likelihoods, fitting and quadratic forms."""
