"""The expression graph: its nodes, derivatives, integrals, series and matrix functions. It is independent of models."""
