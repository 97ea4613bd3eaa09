"""Fit a bend, the nonlinear part of the transport map, to points that the chains have visited."""
