"""Models whose mean is an equation, with one output or several."""
