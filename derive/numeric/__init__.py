"""Evaluation: in double precision, to any number of digits, and in time."""
