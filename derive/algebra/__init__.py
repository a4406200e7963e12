"""Algebra that is independent of models: SymPy atoms, rational functions, elimination, integrals and conditions."""
