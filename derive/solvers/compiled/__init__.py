"""The printed formulas as numeric programs, each with the conditions under which it keeps its digits.

Generated code and large sweeps run these first. The other numeric solvers, here called the *careful* ones, take only
the points where a condition fails.
"""
