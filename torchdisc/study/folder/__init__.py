"""The folder in which a study keeps its plan and its finished units."""
