"""Prints formulas, numbers and the names that users type, as LaTeX and as plain text."""
