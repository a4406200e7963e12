"""How a model regenerates, and its kernel, from a state space or as written."""
