"""Checks numerically that each row of a kernel which the user wrote sums to 1.

A sum is *open* if algebra could not decide it. Where the model lacks a law or a value, one is picked for the test.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from itertools import permutations

import sympy

from derive.errors import Problem
from derive.graph.nodes import Graph
from derive.kernel.written import WrittenKernel
from derive.laws import Gamma, General
from derive.laws.durations import LaplaceVariable
from derive.solvers.scalar.domain import Domain
from derive.solvers.scalar.expectations import Expectations


def open_sum_problems(written: WrittenKernel) -> list[Problem]:
    """Return a problem for each row that does not sum to 1 when test laws and values replace the missing ones.

    A model that has all its laws and values is not tested here: its sums are among the conditions on its values.
    """
    model = written.model
    general = {name for name, clock in model.clocks.items() if isinstance(clock.law, General)}
    if len(model.values) == len(model.parameters) and not general:
        return []
    advice = "that is with a law or value picked for each that the model leaves open, so an entry is missing or wrong"
    return _with_picked_laws(written, general, advice)


def open_sum_warnings(written: WrittenKernel) -> list[Problem]:
    """Return a warning for each open sum that is not 1 when every law is replaced by another.

    A missing entry may be too rare to show in the sum, and still decide the MTSF. Other laws can make it likely.
    """
    model = written.model
    supports = [clock.law.support() for clock in model.clocks.values()]
    for first, second in permutations(supports, 2):
        if all(span.high != sympy.oo for span in first) and all(span.low != 0 for span in second):
            # One clock may always end before the other, which would rule the entry out.
            return []
    advice = "that is with other laws than the model's, so a rare entry may be missing"
    return _with_picked_laws(written, model.clocks, advice)


def _with_picked_laws(written: WrittenKernel, clocks: Collection[str], advice: str) -> list[Problem]:
    """Test the open sums with gamma laws for these `clocks`, since such a law can take any time."""
    model = written.model
    # Small values keep a weight such as 1 - p - q positive, and distinct ones keep rates apart.
    picked = {name: sympy.Rational(1, 2 * len(model.parameters) + k + 1) for k, name in enumerate(model.parameters)}
    values = picked | model.values
    rates = [rate for rate in map(model.with_values(values).value_of, written.rates()) if rate]
    # With laws as slow as the slowest rate, no entry is too rare to be noticed.
    slowest = min(map(abs, rates), default=sympy.S.One)
    laws = {
        name: Gamma((sympy.Integer(2), slowest * (k + 2))) if name in clocks else clock.law
        for k, (name, clock) in enumerate(model.clocks.items())
    }
    expectations = Expectations(model, laws | written.built_in, LaplaceVariable(Graph().zero))
    if Domain(expectations, map(expectations.condition, model.conditions)).violations(values):
        return []
    sums = (expectations.condition(replace(condition, advice=advice)) for condition in written.open_sums)
    return Domain(expectations, sums).violations(values)
