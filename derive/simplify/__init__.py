"""A heuristic search for a short way to write several formulas together, with names for their common subexpressions.

A *term* is an expression tree. Its *value* is a fingerprint that equal terms share, and a *form* is one way to write a
value. Read `terms` and `dag` first, and then `shortest`, which runs the search. The package is independent of models.

The search counts its work in operations and not in seconds, so its result is reproducible. That result depends on the
order of every loop, and on every addition to `Algebra.work`.
"""
