"""The likelihood surface, its maximum, and the rule that turns likelihoods into a verdict."""
