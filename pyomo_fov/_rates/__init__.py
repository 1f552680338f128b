"""How fast a step that repeats must converge, and in which norm: read off its graph."""
