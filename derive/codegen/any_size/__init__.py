"""Code that takes a model's sizes as arguments.

`program.py` turns a sheet into loops, by way of `laws.py`, `clock_tables.py`, `running_totals.py` and `schedule.py`.
`writer.py` and `logarithms.py` print those, with the syntax and the layout of each language in a file of its name.
"""
