"""Factorisations, conditioning, densities and quadratic forms."""
