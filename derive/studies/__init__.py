"""Sweeps, cut-offs, optima, sensitivity, published results and simulation."""
