"""From a step function to its graph: recording, lowering to matrices, and simulation."""
