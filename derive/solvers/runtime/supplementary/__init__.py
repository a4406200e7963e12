"""Solves a generalised semi-Markov process (GSMP) by supplementary variables: the remaining times of its clocks.

`refinement.py` is the entry point. The densities of those times lie on meshes (`meshes.py`), are carried from event to
event (`transport.py`), and are solved for (`flows.py`). `smoothing.py` inverts the Laplace transforms of the results.
`embedding.py` is the short cut for a process whose clocks are all fixed, and never run together.
"""
