"""Formulas in which sizes stay symbols, derived from a model's events before any state is found.

One variable, whose range depends on the sizes, is the *level*. The values of all others are the *phase*.
"""
