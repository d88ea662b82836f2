"""Covariance functions: those of this package, and any from GPyTorch."""
