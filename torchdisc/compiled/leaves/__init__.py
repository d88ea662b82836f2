"""The compiled functions. Each replaces one torch function, or one inner loop."""
