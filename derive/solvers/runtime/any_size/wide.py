"""Arithmetic in *wide* numbers: decimals with many digits, whose exponents reach far beyond those of floats."""

import decimal
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

# As with floats, a division by 0 gives an infinity or NaN.
_WIDE_CONTEXT = decimal.Context(prec=50, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])
_ZERO = Decimal(0)
_FLOAT_BITS = 53
_LINEAR_BELOW = 1e-25  # Below this x, 1 - exp(-x) and log(1 + x) are x.


def _wide_range() -> AbstractContextManager[decimal.Context]:
    """Return the context for decimals that neither overflow nor underflow."""
    return decimal.localcontext(_WIDE_CONTEXT)


def _wide(x: Decimal | float) -> Decimal:
    """Return a number as a decimal. A float gives its shortest digits, since its exact value may have hundreds."""
    return Decimal(x if isinstance(x, Decimal | int) else repr(float(x)))


def _wide_lists(array: NDArray[np.float64]) -> Any:
    """Return an array of floats as nested lists of decimals, several times as fast as one by one."""
    fractions, exponents = np.frexp(array[array != 0])
    lowest = int(exponents.min(initial=0))
    scales = np.array([Decimal(2) ** (k - _FLOAT_BITS) for k in range(lowest, exponents.max(initial=0) + 1)])
    decimals = np.full(array.shape, _ZERO)
    decimals[array != 0] = np.ldexp(fractions, _FLOAT_BITS).astype(np.int64) * scales[exponents - lowest]
    return decimals.tolist()


def _size(name: str, value: Any) -> int:
    """Check the value given for a size, and return it as an integer."""
    if not (math.isfinite(value) and value == int(value)):
        raise ValueError(f"{name} must be a whole number")
    return int(value)


def _unset(count: int) -> list[Decimal]:
    return [Decimal("nan")] * count


def _unset_rows(rows: int, columns: int) -> list[list[Decimal]]:
    return [_unset(columns) for _ in range(rows)]


def _remembered(function: Callable[[Decimal], Decimal]) -> Callable[[Decimal], Decimal]:
    """Return a function of a decimal that computes each of its values once."""
    return functools.cache(lambda x: function(_wide(x)))


def _sum(terms: Iterable[Decimal]) -> Decimal:
    return sum(terms, _ZERO)


def _product(factors: Iterable[Decimal]) -> Decimal:
    return math.prod(factors, start=Decimal(1))


def _power(base: Decimal, exponent: Decimal | int) -> Decimal:
    """Return a power. Decimals by themselves have no value for 0**0."""
    return Decimal(base) ** exponent if exponent else Decimal(1)


def _exp(x: Decimal | int) -> Decimal:
    return Decimal(x).exp()


def _log(x: Decimal | int) -> Decimal:
    return Decimal(x).ln()


def _one_minus_exp(x: Decimal) -> Decimal:
    """Return 1 - exp(-x)."""
    return x if x < _LINEAR_BELOW else 1 - _exp(-x)


def _log_one_plus(x: Decimal) -> Decimal:
    return x if x < _LINEAR_BELOW else _log(1 + x)


def _floor(x: Decimal) -> int:
    # A quotient such as n/3 is rounded, so a whole multiple of it may fall just short.
    return math.floor(x + _wide(_LINEAR_BELOW))


@functools.cache
def _factorials(bits: int) -> list[Decimal]:
    """Return the factorials of all numbers with so many binary digits at most."""
    return list(itertools.accumulate(range(1, 2**bits), operator.mul, initial=Decimal(1)))


def _factorial(k: int) -> Decimal:
    return _factorials(k.bit_length())[k]


def _binomial(n: int, k: int) -> Decimal:
    return _factorial(n) / (_factorial(k) * _factorial(n - k)) if 0 <= k <= n else _ZERO
