"""Finding designs: greedy construction, exchange, continuous refinement and design measures."""
