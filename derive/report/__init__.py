"""Documents about a model: the report in LaTeX, PDF, Word and HTML, with its state diagram, tables and plots.

The package also writes sweeps and comparisons as files, and prints sheets of formulas as text, JSON or LaTeX.
"""
