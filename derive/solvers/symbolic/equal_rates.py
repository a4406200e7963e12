"""Makes processes and kernels in which some rates are equal, for use where the usual formula is 0/0 at equal rates.

A *tie* is a difference of rates that is taken to be 0. A *pin* is the value that a parameter is replaced by.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import sympy

from derive.algebra.atoms import Expr
from derive.errors import NoClosedFormError
from derive.kernel.periods import Kernel, Period
from derive.planning.process import Process


def ties_of(process: Process) -> tuple[Expr, ...]:
    """Return the differences of rates that a process's formulas take to be 0."""
    return process.settled.ties if process.settled else ()


def with_ties(process: Process, ties: Sequence[Expr]) -> Process:
    """Return a process whose formulas also take these differences to be 0. Numeric solvers must not use it."""
    return replace(process, settled=replace(process.omissions, ties=(*ties_of(process), *ties)))


def with_ties_of(other: Process, process: Process) -> Process:
    """Return a process whose formulas take the same rates to be equal as those of another."""
    ties = ties_of(other)
    return with_ties(process, ties) if ties else process


def with_pins(kernel: Kernel, pins: Mapping[Expr, Expr]) -> Kernel:
    """Return a kernel that the user wrote, with some parameters replaced.

    Its entries are written in divided differences, which still have a value where rates are equal.
    """

    def pinned(value: Expr) -> Expr:
        value = value.xreplace(pins)
        if value.has(sympy.nan, sympy.zoo):
            raise NoClosedFormError("an entry of the kernel is 0/0 at the model's values")
        return value

    def period(state: int) -> Period:
        original = kernel.timed_period(state)
        return Period(
            tuple(replace(x, transform=pinned(x.transform), density=None) for x in original.steps),
            tuple(replace(x, transform=pinned(x.transform), probability=None) for x in original.stays),
            {name: pinned(x) for name, x in original.events.items()},
        )

    rates = {
        state: [(target, label._replace(weight=pinned(label.weight))) for target, label in transitions]
        for state, transitions in kernel.rates.items()
    }
    return replace(
        kernel,
        rates=rates,
        timed_period=cache(period),
        until=cache(lambda names: with_pins(kernel.until(names), pins)),
        built_in={name: law.map(pinned) for name, law in kernel.built_in.items()},
    )
