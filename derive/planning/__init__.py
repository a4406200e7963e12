"""Expands a model into states, finds its independent parts and their processes, and chooses a solver for each."""
