"""The Pyomo layer: a Block for each step, bound tightening by LP, and the solvers."""
