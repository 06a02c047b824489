"""Ways to maximise a function of a graph's signals over a set. Engines see graphs, never controllers."""
