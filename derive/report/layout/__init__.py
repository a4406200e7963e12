"""Automatic layout of a state diagram: where the states, the arrows and their labels go.

A layout sees the sizes of things, never their text. `search.best_layout` is the entry point. It gets places for the
states from `patterns`, `annealing` and `untangling`, arrows from `routing`, and whole layouts from `graphviz`.
It then chooses among the layouts by `scoring`. `frames` has the geometry of the frames around states.
"""
