"""Holds only `derive.formula.atoms`, from which users import the symbols `s` and `t` to write their own laws."""
