"""Branch and bound on pieces of the set, each with a tail of its own."""
