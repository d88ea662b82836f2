"""The distributions of independent observations that need not be normal."""
