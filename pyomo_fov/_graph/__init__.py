"""An algorithm as data: affine maps and piecewise-linear units, and how to simulate them."""
