"""Find where the mass is: local optima by multi-start L-BFGS, weighed by Laplace's method."""
