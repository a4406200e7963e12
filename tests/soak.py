"""What only `make soak` runs. It sets DERIVE_CASES, the number of cases for a property test."""

import os

import pytest

CASES = int(os.environ.get("DERIVE_CASES", "0"))


def how_many(usual, cost=1):
    """Return the number of cases to try. A soak tries fewer of those that cost more, but never fewer than usual."""
    return max(usual, CASES // cost)


def batches(size, cost=1):
    """Return ranges of seeds, for a test that counts how many of its cases it compares."""
    return [range(k * size, (k + 1) * size) for k in range(how_many(size, cost) // size)]


def soak_unless(is_usual):
    """Return the marks of a case that otherwise repeats what another checks."""
    return [] if is_usual else [pytest.mark.soak]


def paired(firsts, seconds, *usual):
    """Return all pairs of two kinds of parameter. Only the `usual` pairs run outside a soak."""
    pairs = [(first, second) for first in firsts for second in seconds]
    assert set(usual) <= set(pairs), usual
    return [pytest.param(*pair, marks=soak_unless(pair in usual)) for pair in pairs]


def sampled(values, *usual):
    """Return parameters of which only those named run outside a soak. A file is named by its stem."""
    named = {getattr(value, "stem", value): value for value in values}
    assert set(usual) <= set(named), usual
    return [pytest.param(value, id=str(name), marks=soak_unless(name in usual)) for name, value in named.items()]
