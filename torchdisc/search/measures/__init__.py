"""Design measures for φ_p."""
