"""The evidence: the likelihood, averaged over the prior."""
