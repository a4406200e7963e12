"""Solves a generalised semi-Markov process (GSMP) by time stepping, so that small probabilities keep their digits.

`marching.py` is the entry point. It cuts time into epochs (`epochs.py`), and solves the Markov renewal equations of
each in steps (`stepping.py`, `collocation.py`, `histories.py`). The other files serve `supplementary/` too: they hold
the process, its laws, its fixed clocks and their ties, and Legendre polynomials.
"""
